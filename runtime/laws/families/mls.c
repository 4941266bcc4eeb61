/* The $neighbours nodes nearest to y, nearest first, and their squared distances. */
static void ${name}_search(const $real *y, int *nearest, $real *square)
{
    int i, j, k;

    for (k = 0; k < $size; ++k) {
        $real sum = 0;
        for (i = 0; i < $n; ++i) sum += (${name}_nodes[k][i] - y[i]) * (${name}_nodes[k][i] - y[i]);
        if (k >= $neighbours && !(sum < square[$neighbours - 1])) continue;
        for (j = k < $neighbours ? k : $neighbours - 1; j > 0 && sum < square[j - 1]; --j) {
            square[j] = square[j - 1];
            nearest[j] = nearest[j - 1];
        }
        square[j] = sum;
        nearest[j] = k;
    }
}

/* One if node k lies on the same smooth branch as node `first`, falling to zero across a jump. */
static $real ${name}_agreement(int k, int first)
{
    $real worst = 1;
    int i, j;

    for (j = 0; j < $m; ++j) {
        $real misfit = ${name}_values[k][j] - ${name}_values[first][j];
        for (i = 0; i < $n; ++i)
            misfit -= (${name}_gradients[k][j][i] + ${name}_gradients[first][j][i])
                      * (${name}_nodes[k][i] - ${name}_nodes[first][i]) / 2;
        misfit = (misfit < 0 ? -misfit : misfit) / ${name}_jump[j];
        if (misfit > worst) worst = misfit;
    }
    return worst < 2 ? 2 - worst : 0;
}

/* Weights (1/r^2 - 1/R^2)^2 times the agreement, with R just past the farthest neighbour. */
static void ${name}_weigh(const int *nearest, const $real *square, $real *weight)
{
    $real total = 0;
    int j;

    for (j = 0; j < $neighbours; ++j) weight[j] = square[j] > 0 ? square[0] / square[j] : 1;
    for (j = 0; j < $neighbours; ++j) {
        const $real root = weight[j] - weight[$neighbours - 1] / $reach;
        weight[j] = root * root * ${name}_agreement(nearest[j], nearest[0]);
        total += weight[j];
    }
    for (j = 0; j < $neighbours; ++j) weight[j] /= total;
}

/* Overwrite b by the solution of a x = b. The matrix is positive definite: no pivoting. */
static void ${name}_solve($real a[$n][$n], $real *b)
{
    int i, j, k;

    for (k = 0; k < $n; ++k) {
        for (i = 0; i < $n; ++i) {
            const $real factor = i == k ? 0 : a[i][k] / a[k][k];
            for (j = k; j < $n; ++j) a[i][j] -= factor * a[k][j];
            b[i] -= factor * b[k];
        }
    }
    for (k = 0; k < $n; ++k) b[k] /= a[k][k];
}

/* Moving least squares: fit a value and a gradient at y to those of the nearest nodes. */
static void ${name}_correction(const $real *y, $real *u)
{
    int nearest[$neighbours] = {0}, i, j, k;
    $real square[$neighbours] = {0}, weight[$neighbours], half[$neighbours][$n];
    $real mean[$n] = {0}, shift[$n], moments[$n][$n] = {{0}}, ridge = $tiny;

    ${name}_search(y, nearest, square);
    ${name}_weigh(nearest, square, weight);
    for (k = 0; k < $neighbours; ++k) {
        ridge += $gradient_weight * weight[k] * square[k] / 4;
        for (i = 0; i < $n; ++i) {
            half[k][i] = (${name}_nodes[nearest[k]][i] - y[i]) / 2;
            mean[i] += weight[k] * half[k][i];
        }
    }
    for (i = 0; i < $n; ++i) {
        for (j = 0; j < $n; ++j)
            for (k = 0; k < $neighbours; ++k)
                moments[i][j] += weight[k] * (half[k][i] - mean[i]) * (half[k][j] - mean[j]);
        moments[i][i] += ridge;
        shift[i] = mean[i];
    }
    ${name}_solve(moments, shift);

    for (j = 0; j < $m; ++j) u[j] = 0;
    for (k = 0; k < $neighbours; ++k) {
        $real share = 1;
        for (i = 0; i < $n; ++i) share -= (half[k][i] - mean[i]) * shift[i];
        for (j = 0; j < $m; ++j) {
            $real sum = share * ${name}_values[nearest[k]][j];
            for (i = 0; i < $n; ++i)
                sum -= ${name}_gradients[nearest[k]][j][i] * (share * half[k][i] + ridge * shift[i]);
            u[j] += weight[k] * sum;
        }
    }
}
