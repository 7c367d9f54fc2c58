/* Keeps the daemon's memory from staying as large as its largest change made it. glibc only. */
#pragma once

/* Before there are threads. */
void heap_set_up(void);
/* Gives the free memory back to the system. */
void heap_trim(void);

/*
 * Between these, large blocks are reused, which is quicker when there will be thousands of them.
 * Otherwise each goes straight back to the system, and leaves no hole in the heap. They may nest.
 */
void heap_begin_reuse(void);
void heap_end_reuse(void);
