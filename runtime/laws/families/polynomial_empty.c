/* The plain LQR law has no correction. */
static void ${name}_correction(const $real *y, $real *u)
{
    int i;
    (void)y;
    for (i = 0; i < $m; ++i) u[i] = 0;
}
