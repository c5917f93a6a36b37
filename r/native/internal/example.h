/* Lets the examples lie among the sources that a firmware's build compiles.
 *
 * With no desktop system beneath it, an example is empty. With one, its `main` is weak: it gives
 * way to the user's, and to that of an example that is linked before it. */
#ifndef LB_EXAMPLE_H
#define LB_EXAMPLE_H

#if defined(LB_EXAMPLE)
/* The build has asked for it, as the Makefile does. */
#elif defined(ARDUINO) || defined(__ZEPHYR__)
#define LB_EXAMPLE 0
#elif defined(__unix__) || defined(__APPLE__) || defined(_WIN32)
#define LB_EXAMPLE 1
#else
#define LB_EXAMPLE 0
#endif

#if LB_EXAMPLE && (defined(__ELF__) || defined(__APPLE__))
int main(int argc, char **argv) __attribute__((weak));
#endif

#endif
