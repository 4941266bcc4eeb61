/* One hidden layer. Its weights have a row for each input, and then one of biases.
 * `out` may be `in`. */
static void ${name}_layer(const $real (*weights)[$width], const $real *in, int inputs, $real *out)
{
    $real sum[$width];
    int i, k;

    for (k = 0; k < $width; ++k) sum[k] = weights[inputs][k];
    for (i = 0; i < inputs; ++i)
        for (k = 0; k < $width; ++k) sum[k] += weights[i][k] * in[i];
    for (k = 0; k < $width; ++k) out[k] = ${name}_activation(sum[k]);
}

/* A network, times a gate that is zero with its slope at the equilibrium and one away from it. */
static void ${name}_correction(const $real *y, $real *u)
{
    $real units[$width + $features], *const feature = units + $width, nearness = 0;
    int i, k;

    for (i = 0; i < $n; ++i) {
        feature[i] = y[i];
        nearness += ${name}_sharpness[i] * y[i] * y[i];
    }
    if (nearness > 1) nearness = 1;
$waves
    ${name}_layer(${name}_first, feature, $features, units);
    for (k = 0; k < $later; ++k) ${name}_layer(${name}_hidden[k], units, $width, units);

    /* The output sees the last hidden layer and the features. */
    for (i = 0; i < $m; ++i) {
        $real sum = ${name}_last[$width + $features][i];
        for (k = 0; k < $width + $features; ++k) sum += ${name}_last[k][i] * units[k];
        u[i] = nearness * (2 - nearness) * sum;
    }
$finish}
