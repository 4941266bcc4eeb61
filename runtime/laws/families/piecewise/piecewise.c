/* A polynomial about the centre of the cell that holds y, held constant beyond the cell's data. */
static void ${name}_correction(const $real *y, $real *u)
{
    $real term[$terms], sign = 1;
    int cell = 0, piece, i, k;

$find
    term[0] = 1;
    for (i = 0; i < $n; ++i) {
        term[1 + i] = sign * y[i] - ${name}_centres[cell][i];
        if (term[1 + i] < -${name}_reach[cell][i]) term[1 + i] = -${name}_reach[cell][i];
        if (term[1 + i] > ${name}_reach[cell][i]) term[1 + i] = ${name}_reach[cell][i];
    }
    for (k = 1 + $n; k < $terms; ++k) term[k] = term[${name}_parent[k]] * term[1 + ${name}_axis[k]];

$choose
    for (i = 0; i < $m; ++i) {
        $real sum = 0;
        for (k = 0; k < $law_terms; ++k) sum += ${name}_laws[piece][k][i] * term[k];
        u[i] = sign * sum;
    }
}
