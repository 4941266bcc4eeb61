/* Change the correction u so that the input keeps its quadratic constraints, by Newton's method. */
static void ${name}_keep_inside(const $real *y, $real *u)
{
    $real v[$m], way[$m];
    int sweep, is_out = 1, i, j, k;

    for (i = 0; i < $m; ++i) {
        v[i] = u[i];
        for (j = 0; j < $n; ++j) v[i] -= ${name}_set_gain[i][j] * y[j];
    }
    for (sweep = 0; is_out && sweep < $sweeps; ++sweep) {
        is_out = 0;
        for (k = 0; k < $count; ++k) {
            $real side = -${name}_set_room[k], rate = 0;
            for (i = 0; i < $m; ++i) {
                $real bent = 0, gradient;
                for (j = 0; j < $m; ++j) bent += ${name}_set_curvature[k][j][i] * v[j];
                side += (${name}_set_slope[k][i] + bent) * v[i];
                gradient = ${name}_set_slope[k][i] + 2 * bent;
                way[i] = ${name}_set_metric[k][i] * gradient;
                rate += way[i] * gradient;
            }
            if (!(side > 0 && rate > 0)) continue;
            is_out = 1;
            for (i = 0; i < $m; ++i) {
                v[i] -= way[i] * (side / rate);
                u[i] -= way[i] * (side / rate);
            }
        }
    }
}
