"""Linear magnetostatics by two potentials, whose fields enclose the true one."""
