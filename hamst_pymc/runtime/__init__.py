"""The process that the library runs in: threads, interrupts, logging, memory and cache folders."""
