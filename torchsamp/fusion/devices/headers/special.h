// Special functions that no device has of its own. It follows the device's header, and serves vectors and threads.

// The derivative number N + 1 of ln Gamma, for N up to 3. The argument is made positive by the reflection formula,
// and large by Gamma(x + 1) = x Gamma(x), and the asymptotic series does the rest.
template <int N> CALLED vf v_polygamma(vf x) {
    const real pi = 3.14159265358979323846, large = DOUBLE ? 14 : 7, factorial = N == 3 ? 6 : N == 2 ? 2 : 1;
    vb negative = x < F(0);
    vf z = v_where(negative, F(1) - x, x), sum = F(0);
    for (vb done = v_not(z < F(large)); !all(done); done = v_not(z < F(large))) {
        vf inverse = F(1) / z, term = inverse;
        for (int n = 0; n < N; n++) term = term * inverse;
        sum = v_where(done, sum, sum + term);
        z = v_where(done, z, z + F(1));
    }
    vf inverse = F(1) / z, square = inverse * inverse, tail = F(0);
#define BERNOULLI(k, number) \
    tail = square * (tail + F((number) * (N == 0 ? 1.0 / k : N == 1 ? 1 : N == 2 ? k + 1 : (k + 1) * (k + 2))));
    if (DOUBLE) { BERNOULLI(16, -3617 / 510.) BERNOULLI(14, 7 / 6.) BERNOULLI(12, -691 / 2730.) BERNOULLI(10, 5 / 66.) }
    BERNOULLI(8, -1 / 30.) BERNOULLI(6, 1 / 42.) BERNOULLI(4, -1 / 30.) BERNOULLI(2, 1 / 6.)
#undef BERNOULLI
    vf value = tail + F(factorial / 2) * inverse + (N ? F(N == 3 ? 2 : 1) : -v_log(z));
    for (int n = 0; n < N; n++) value = value * inverse;
    value = value + F(factorial) * sum;
    value = N % 2 ? value : -value;
    if (all(v_not(negative))) return value;

    vf part = x - v_round(x), cot = v_cospi(part) / v_sinpi(part), slope = F(pi * pi) * (F(1) + cot * cot);
    vf reflected = N == 0   ? v_where(part == F(0), F(NOT_A_NUMBER), value - F(pi) * cot)
                   : N == 1 ? slope - value
                   : N == 2 ? v_where(part == F(0), F(-INF), value - F(2 * pi) * cot * slope)
                            : F(2 * pi * pi) * slope * (F(1) + F(3) * cot * cot) - value;
    return v_where(negative, reflected, value);
}
