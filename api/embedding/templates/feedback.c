
/* The law about the controller's target. Where that is not the law's own equilibrium, the state and
 * the inputs move by the difference. */
int ${controller}_oh_feedback(const $real *x, const $real *previous, const $real *parameters,
    const $real *target, $real *u)
{
    $own
    $real moved[$size];
    int i;

    for (i = 0; i < $size; ++i) {
        const int place = i < $n ? i : $n + (i - $n) % $m;
        moved[i] = (i < $n ? x[i] : previous[$skipped + i - $n]) + (own[place] - target[place]);
    }
    $call;
    for (i = 0; i < $m; ++i) u[i] += target[$n + i] - own[$n + i];
    return $feasible;
}
