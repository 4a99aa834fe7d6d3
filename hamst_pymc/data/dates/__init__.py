"""From cells to times: finding their columns, parsing them, their zones and their periods."""
