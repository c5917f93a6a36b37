/* The part of <string.h> that the engine uses. The firmware's own libc supplies the functions. */
#ifndef LB_STRING_H
#define LB_STRING_H

#include <stddef.h>

void *memcpy(void *restrict to, const void *restrict from, size_t size);
void *memmove(void *to, const void *from, size_t size);
void *memset(void *to, int byte, size_t size);

#endif
