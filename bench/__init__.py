"""Any artefact in, figures out: size, work, speed, memory and accuracy."""
