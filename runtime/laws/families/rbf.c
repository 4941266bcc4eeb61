/* A sum of kernels 1 / (1 + s |y - centre|^2), each less its value and slope at y = 0.
 * The difference is rearranged so that nothing cancels near the equilibrium. */
static void ${name}_correction(const $real *y, $real *u)
{
    $real square = 0, sum[$m] = {0};
    int i, k;

    for (i = 0; i < $n; ++i) square += y[i] * y[i];
    for (k = 0; k < $size; ++k) {
        const $real s = ${name}_sharpness[k];
        $real along = 0, away = 0, at_zero = 0, linear, kernel;
        for (i = 0; i < $n; ++i) {
            const $real centre = ${name}_centres[k][i];
            along += centre * y[i];
            away += (y[i] - centre) * (y[i] - centre);
            at_zero += centre * centre;
        }
        at_zero = 1 + s * at_zero;
        linear = -2 * s * along;
        kernel = (linear * (linear + s * square) - s * square * at_zero)
                 / (at_zero * at_zero * (1 + s * away));
        for (i = 0; i < $m; ++i) sum[i] += ${name}_coefficients[k][i] * kernel;
    }
    for (i = 0; i < $m; ++i) u[i] = sum[i];
}
