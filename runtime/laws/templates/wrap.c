/* Bring a periodic deviation within half a period of zero. */
static $real ${name}_wrap($real z, $real period)
{
    const $real turns = z / period, half = 0.5$f, most = $most;
    if (turns > half && turns < most) return z - period * ($real)($integer)(turns + half);
    if (turns < -half && turns > -most) return z - period * ($real)($integer)(turns - half);
    return z;
}
