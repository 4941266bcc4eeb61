/* The input, brought to within [fall, rise] of the last one. Each is shortened by what rounding
 * might add to the sum. */
static $real ${name}_limit_rate($real u, $real last, $real fall, $real rise)
{
    const $real epsilon = $epsilon, size = last < 0 ? -last : last;
    fall += epsilon * (size - fall);
    rise -= epsilon * (size + rise);
    if (fall > 0) fall = 0;
    if (rise < 0) rise = 0;
    if (u < last + fall) return last + fall;
    return u > last + rise ? last + rise : u;
}
