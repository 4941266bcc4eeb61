/* Scale, and hold the correction constant beyond the data that it was fitted to. */
static void ${name}_frame(const $real *z, $real *y)
{
    int i;

    for (i = 0; i < $n; ++i) {
        $product
        if (sum < ${name}_low[i]) sum = ${name}_low[i];
        if (sum > ${name}_high[i]) sum = ${name}_high[i];
        y[i] = sum;
    }
}
