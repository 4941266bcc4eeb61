/* sin s: whole half-turns are taken off, and the rest goes into Taylor's series. */
static $real ${name}_activation($real s)
{
    const $real pi = $pi, most = 1e9$f, half_turns = s * $per_pi;
    $real square, sum = 0;
    int k;

    if (half_turns > -most && half_turns < most) {
        const long whole = (long)(half_turns + (s < 0 ? -0.5$f : 0.5$f));
        s = ($real)(1 - 2 * (whole & 1)) * (s - pi * ($real)whole);
    }
    square = s * s;
    for (k = 0; k < $terms; ++k) sum = sum * square + ${name}_series[k];
    return s * sum;
}
