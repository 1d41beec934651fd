/* Evaluate the patches of a map, or their derivatives: polynomials with W components. */

enum { LANES = W > 4 ? 4 : 8 }; /* points at once */

/* Cell c has `nodes` and lies in patch `roots[c]`, unless that is negative. Its reference points
 * start at `stride` * c. A patch has `corners`, and a row of coefficients for each of the `terms`
 * products of its barycentric coordinates that `exponents` lists. */
void evaluate_patches(int64_t count, const int32_t* nodes, const double* x, const int64_t* roots,
                      const double* corners, const double* coefficients, int64_t terms,
                      int64_t degree, const int64_t* exponents, int64_t num_points, int64_t stride,
                      const double* points, double* values)
{
  static const int32_t in_order[] = {0, 1, 2, 3};
  double powers[CORNERS][degree + 2][LANES];
  FOR(a, CORNERS) FOR(q, LANES) powers[a][0][q] = 1;
  EACH(c, count)
  {
    if (roots[c] < 0)
      continue;
    const double* patch = corners + 3 * CORNERS * roots[c];
    const double* row = coefficients + W * terms * roots[c];
    double J[D][D], K[D][D], origin[D] = {0}, steps[D][D] = {{0}};
    jacobian(in_order, patch, J);
    invert(J, K);
    jacobian(nodes + CORNERS * c, x, J);
    FOR(i, D) FOR(j, D)
    {
      origin[i] += K[i][j] * (x[3 * (int64_t)nodes[CORNERS * c] + j] - patch[j]);
      FOR(k, D) steps[i][k] += K[i][j] * J[j][k];
    }
    for (int64_t first = 0; first < num_points; first += LANES)
    {
      const int lanes = num_points - first < LANES ? num_points - first : LANES;
      FOR(q, LANES)
      {
        const double* point = points + stride * c + D * (first + (q < lanes ? q : 0));
        powers[0][1][q] = 1;
        FOR(i, D)
        {
          double lambda = origin[i];
          FOR(k, D) lambda += steps[i][k] * point[k];
          powers[i + 1][1][q] = lambda;
          powers[0][1][q] -= lambda;
        }
      }
      for (int k = 1; k < degree; ++k)
        FOR(a, CORNERS) FOR(q, LANES) powers[a][k + 1][q] = powers[a][k][q] * powers[a][1][q];
      double sums[W][LANES] = {{0}};
      FOR(t, terms)
      {
        const double* factors[CORNERS];
        FOR(a, CORNERS) factors[a] = powers[a][exponents[CORNERS * t + a]];
#pragma GCC unroll 1 /* or the compiler unrolls the loop that it should vectorise */
        FOR(q, LANES)
        {
          double product = factors[0][q];
          FOR(a, D) product *= factors[a + 1][q];
          FOR(w, W) sums[w][q] += row[W * t + w] * product;
        }
      }
      FOR(q, lanes) FOR(w, W) values[(c * num_points + first + q) * W + w] = sums[w][q];
    }
  }
}
