/* Sums of products of Chebyshev's polynomials in the scaled parameters p, from tables by term. */
static void ${name}_scheduled(const $real *p, int terms, const unsigned char *degrees, int outputs,
    const $real *coefficients, $real *sums)
{
    $real chebyshev[$count][$degree + 1];
    int i, k;

    for (i = 0; i < $count; ++i) {
        chebyshev[i][0] = 1;
        chebyshev[i][1] = p[i];
        for (k = 2; k <= $degree; ++k)
            chebyshev[i][k] = 2 * p[i] * chebyshev[i][k - 1] - chebyshev[i][k - 2];
    }
    for (i = 0; i < outputs; ++i) sums[i] = 0;
    for (k = terms - 1; k >= 0; --k) { /* The small terms first, for less rounding. */
        $real term = 1;
        for (i = 0; i < $count; ++i) term *= chebyshev[i][degrees[k * $count + i]];
        for (i = 0; i < outputs; ++i) sums[i] += coefficients[k * outputs + i] * term;
    }
}
