    /* The law is odd, so the cells cover only one side of a plane through the equilibrium. */
    {
        $real along = 0;
        for (i = 0; i < $n; ++i) along += ${name}_mirror[i] * y[i];
        if (along > 0) sign = -1;
    }

