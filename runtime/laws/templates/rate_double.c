/* The input, brought to within [fall, rise] of the last one. */
static $real ${name}_limit_rate($real u, $real last, $real fall, $real rise)
{
    if (u < last + fall) return last + fall;
    return u > last + rise ? last + rise : u;
}
