/* A ramp with a round corner: 0 below 0, s^2 / 2 up to 1, and s - 1/2 above. */
static $real ${name}_activation($real s)
{
    const $real slope = s < 0 ? 0 : s > 1 ? 1 : s;
    return slope * (s - 0.5$f * slope);
}
