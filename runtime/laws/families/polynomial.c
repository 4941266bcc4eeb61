/* A sum of products of p[i][k]: 1, y, then y^2 times the Chebyshev polynomials of y = y[i]. */
static void ${name}_correction(const $real *y, $real *u)
{
    $real p[$n][$degree + 1];
    int i, k;

    for (i = 0; i < $n; ++i) {
        p[i][0] = 1;
        for (k = 1; k <= $degree && k < 4; ++k) p[i][k] = y[i] * p[i][k - 1];
        for (k = 4; k <= $degree; ++k) p[i][k] = 2 * y[i] * p[i][k - 1] - p[i][k - 2];
    }
$sums
}
