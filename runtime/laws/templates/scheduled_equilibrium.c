    for (i = 0; i < $count; ++i) {
        const $real value = parameters ? parameters[i] : ${name}_defaults[i];
        const $real scaled = (value - ${name}_range_centre[i]) / ${name}_range_radius[i];
        z[$size + i] = scaled < -1 ? -1 : scaled > 1 ? 1 : scaled;
    }
