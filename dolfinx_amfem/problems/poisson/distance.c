/* A flux σ against −K(∇s − b), for a potential s of ND coefficients. Fluxes have NV.
 *
 * K and R = K⁻¹ have `width` entries, at one point of each cell or at all (`given`). `metrics` holds
 * |det J| J⁻¹ K J⁻ᵀ likewise. `gradients` and `fluxes` hold the reference bases, times the root of
 * the quadrature weight. Entry c of a loop is row `places`[c] of potentials and results. */

#define SPARE 12 /* entries that `combine` may touch past the end of an array */

static inline void times(const double* A, int64_t width, const double* v, double* product)
{
  FOR(a, D)
  {
    product[a] = width == 1 ? A[0] * v[a] : 0;
    FOR(b, width == 1 ? 0 : D) product[a] += A[D * a + b] * v[b];
  }
}

void gradient_metrics(int64_t count, const int64_t* cells, const int32_t* nodes, const double* x,
                      const double* K, int64_t given, int64_t width, double* metrics)
{
  EACH(c, count)
  {
    double J[D][D], inverse[D][D], column[D];
    const double size = fabs(jacobian(nodes + CORNERS * cells[c], x, J));
    invert(J, inverse);
    FOR(q, given) FOR(a, D)
    {
      double* H = metrics + ((c * given + q) * D + a) * D;
      times(K + (c * given + q) * width, width, inverse[a], column);
      FOR(b, D)
      {
        H[b] = 0;
        FOR(i, D) H[b] += size * column[i] * inverse[b][i];
      }
    }
  }
}

/* The matrices ∫ R σ·τ of cells in which R varies. `fluxes` is (points, D, NV). */
void flux_matrices(int64_t count, const int64_t* cells, const int32_t* nodes, const double* x,
                   const double* R, int64_t points, int64_t width, const double* restrict fluxes,
                   double* restrict matrices)
{
  EACH(c, count)
  {
    double J[D][D], G[D][D], *A = matrices + c * NV * NV;
    const double det = jacobian(nodes + CORNERS * cells[c], x, J);
    FOR(q, points)
    {
      const double* basis = fluxes + q * D * NV;
      double weighted[D][NV] = {{0}};
      metric(J, det, R + (c * points + q) * width, width, G);
      FOR(a, D) FOR(b, D) FOR(j, NV) weighted[a][j] += G[a][b] * basis[NV * b + j];
      FOR(i, NV) FOR(j, NV) FOR(a, D) A[NV * i + j] += basis[NV * a + i] * weighted[a][j];
    }
  }
}

static inline const double* metric_at(const double* metrics, int64_t given, int64_t c, int q)
{
  return metrics + (c * given + (given > 1 ? q : 0)) * D * D;
}

/* In each cell the potential with the least distance whose last coefficient is zero. `loads` holds
 * the products (Kb − σ, ∇φ) with the basis, and `gradients` is (points, D, ND). For a constant K,
 * `tensors` holds the reference matrix of each entry in the lower triangle of the metric. */
void fit_potentials(int64_t count, const int64_t* places, const double* metrics, int64_t given,
                    int64_t points, const double* gradients, const double* restrict tensors,
                    const double* loads, double* potentials)
{
  EACH(c, count)
  {
    double A[ND][ND], entries[PAIRS], *entry = entries;
    FOR(a, D) FOR(b, a + 1) *entry++ = given > 1 ? 0 : metrics[(c * D + a) * D + b];
    FOR(i, ND * ND)
    {
      double sum = 0;
      FOR(k, PAIRS) sum += entries[k] * tensors[k * ND * ND + i];
      ((double*)A)[i] = sum;
    }
    FOR(q, given > 1 ? points : 0)
    {
      const double *H = metric_at(metrics, given, c, q), *g = gradients + q * D * ND;
      FOR(a, D)
      {
        double Hg[ND] = {0};
        FOR(b, D) FOR(j, ND) Hg[j] += H[D * a + b] * g[ND * b + j];
        FOR(i, ND - 1) FOR(j, ND) A[i][j] += g[ND * a + i] * Hg[j];
      }
    }
    FOR(i, ND - 1) A[i][ND - 1] = loads[ND * places[c] + i];
    eliminate(ND - 1, ND, A[0]);
    back_substitute(ND - 1, ND, A[0], potentials + ND * places[c]);
    potentials[ND * places[c] + ND - 1] = 0;
  }
}

/* result = weightsᵀ table, for a table of `rows` × `width`. Twelve columns at a time stay in
 * registers, which a compiler does not find by itself. It reads up to 11 entries past the table,
 * and writes as many past the result. */
static inline void combine(int rows, int width, const double* restrict weights,
                           const double* restrict table, double* restrict result)
{
  typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
  for (int k = 0; k < width; k += 12)
  {
    Four sums[3] = {{0}};
    FOR(i, rows) FOR(j, 3) sums[j] += weights[i] * *(const Four*)(table + i * width + k + 4 * j);
    FOR(j, 3) *(Four*)(result + k + 4 * j) = sums[j];
  }
}

/* The reference gradient of a potential at the points. `table` is (ND, points, D). */
static inline void slopes_of(const double* s, int width, const double* table, double* slopes)
{
  double rises[ND];
  FOR(i, ND) rises[i] = s[i] - s[0]; /* differences keep the digits of a large potential */
  combine(ND - 1, width, rises + 1, table + width, slopes);
}

/* Add the stiffness matrix times s to `product`. `transposed` is `gradients` as (ND, points, D). */
void apply_stiffness(int64_t count, const int64_t* places, const double* metrics, int64_t given,
                     int64_t points, const double* gradients, const double* transposed,
                     const int32_t* dofs, const double* s, double* product)
{
  EACH(c, count)
  {
    const int32_t* dof = dofs + ND * places[c];
    double values[ND + SPARE], slopes[points * D + SPARE], flows[points * D];
    FOR(i, ND) values[i] = s[dof[i]];
    slopes_of(values, points * D, transposed, slopes);
    FOR(q, points) times(metric_at(metrics, given, c, q), D * D, slopes + D * q, flows + D * q);
    combine(points * D, ND, flows, gradients, values);
    FOR(i, ND) product[dof[i]] += values[i];
  }
}

/* Add to `results`, which has three rows of `stride`, the products of two pairs (σ, g = ∇s − b):
 * (Rσ, σ'), (Kg, g') and (R(σ + Kg), σ' + Kg'). They are formed in space and not on the reference
 * cell, where a stretched cell would square the rounding.
 *
 * Both bases come as (functions, points, D), and `roots` holds the roots of the weights. For each of
 * the `sides`, `arrays` has the addresses of the rows of σ, of s and of b, each zero if absent, and
 * the number of points at which b is given. With one side, the second pair is the first.
 *
 * If `spread` is set, the further D² rows get e eᵀ, with the misfit e = Rσ + g of the first pair. */
void add_products(int64_t count, const int64_t* cells, const int64_t* places, const int32_t* nodes,
                  const double* x, const double* K, const double* R, int64_t given, int64_t width,
                  int64_t points, const double* roots, const double* restrict gradients,
                  const double* restrict fluxes, int64_t sides, const int64_t* arrays,
                  int64_t spread, int64_t stride, double* results)
{
  EACH(c, count)
  {
    double J[D][D], inverse[D][D];
    double slopes[sides][points * D + SPARE], flows[sides][points * D + SPARE];
    double sums[3 + D * D] = {0};
    const double det = jacobian(nodes + CORNERS * cells[c], x, J), scale = 1 / det;
    invert(J, inverse);
    FOR(side, sides)
    {
      const double *flux = (double*)arrays[4 * side], *s = (double*)arrays[4 * side + 1];
      combine(flux ? NV : 0, points * D, flux ? flux + NV * cells[c] : NULL, fluxes, flows[side]);
      if (s)
        slopes_of(s + ND * places[c], points * D, gradients, slopes[side]);
      else
        FOR(k, points * D) slopes[side][k] = 0;
    }
    FOR(q, points)
    {
      const int64_t at = (c * given + (given > 1 ? q : 0)) * width;
      double sigma[2][D] = {{0}}, g[2][D] = {{0}}, Kg[2][D], Rsigma[D];
      FOR(side, sides)
      {
        const double* b = (double*)arrays[4 * side + 2];
        const int64_t n = arrays[4 * side + 3];
        FOR(i, D) FOR(a, D)
        {
          sigma[side][i] += scale * J[i][a] * flows[side][D * q + a];
          g[side][i] += inverse[a][i] * slopes[side][D * q + a];
        }
        FOR(i, b ? D : 0) g[side][i] -= roots[q] * b[D * (c * n + (n > 1 ? q : 0)) + i];
        times(K + at, width, g[side], Kg[side]);
      }
      times(R + at, width, sigma[0], Rsigma);
      FOR(i, D)
      {
        sums[0] += Rsigma[i] * sigma[sides - 1][i];
        sums[1] += g[0][i] * Kg[sides - 1][i];
        sums[2] += (Rsigma[i] + g[0][i]) * (sigma[sides - 1][i] + Kg[sides - 1][i]);
      }
      FOR(i, spread ? D : 0) FOR(j, D)
        sums[3 + D * i + j] += (Rsigma[i] + g[0][i]) * (Rsigma[j] + g[0][j]);
    }
    FOR(k, spread ? 3 + D * D : 3) results[stride * k + places[c]] += fabs(det) * sums[k];
  }
}
