    {   /* Nearly the sine and the cosine of an angle. */
        const $real t = $turn * y[$angle], square = t * t;
        feature[$sine] = t * (1 - square) * (7 - 3 * square) / 2;
        feature[$cosine] = 1 - 2 * square * (2 - square);
    }
