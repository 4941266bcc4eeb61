
static $real ${name}_within($real value, $real low, $real high)
{
    return value < low ? low : value > high ? high : value;
}

/* The law about the controller's target. Where that is not the law's own equilibrium, the state and
 * the inputs move by the difference. The law above leaves its input bounds until after that. */
int ${controller}_oh_feedback(const $real *x, const $real *previous, const $real *parameters,
    const $real *target, $real *u)
{
    $own
    const $real allowed[] = {$near};
    $real moved[$size];
    int i, is_shifted = 0;

    for (i = 0; i < $size; ++i) {
        const int place = i < $n ? i : $n + (i - $n) % $m;
        moved[i] = (i < $n ? x[i] : previous[$skipped + i - $n]) + (own[place] - target[place]);
    }
    $call;
    for (i = 0; i < $m; ++i) u[i] += target[$n + i] - own[$n + i];
$clipping    for (i = 0; i < $n; ++i)
        is_shifted |= own[i] - target[i] > allowed[i] || target[i] - own[i] > allowed[i];
    return is_shifted || $feasible;
}
