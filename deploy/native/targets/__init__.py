"""Building a bundle for another CPU, sizing that build, and running it under QEMU."""
