/* Geometry and small dense algebra for all C loops. D is the dimension, Index PETSc's integer.
 * Coordinates come three to a vertex, as DOLFINx stores them. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define CORNERS (D + 1)
#define PAIRS (D * (D + 1) / 2) /* edges of a cell, and entries of a symmetric matrix */
#define FOR(i, n) for (int i = 0; i < (n); ++i)
#define EACH(i, n) for (int64_t i = 0; i < (n); ++i)
#define LARGER(a, b) ((a) > (b) ? (a) : (b))

/* Union-find: the root of a node in a forest, whose paths this shortens. */
static inline int32_t leader_of(int32_t* leaders, int32_t node)
{
  while (leaders[node] != node)
    node = leaders[node] = leaders[leaders[node]];
  return node;
}

static inline double determinant(double A[D][D])
{
#if D == 2
  return A[0][0] * A[1][1] - A[0][1] * A[1][0];
#else
  return A[0][0] * (A[1][1] * A[2][2] - A[1][2] * A[2][1])
         - A[0][1] * (A[1][0] * A[2][2] - A[1][2] * A[2][0])
         + A[0][2] * (A[1][0] * A[2][1] - A[1][1] * A[2][0]);
#endif
}

static inline void invert(double A[D][D], double inverse[D][D])
{
  const double scale = 1 / determinant(A);
  FOR(i, D) FOR(j, D)
#if D == 2
    inverse[j][i] = (i == j ? scale : -scale) * A[1 - i][1 - j];
#else
    inverse[j][i] = scale * (A[(i + 1) % 3][(j + 1) % 3] * A[(i + 2) % 3][(j + 2) % 3]
                             - A[(i + 1) % 3][(j + 2) % 3] * A[(i + 2) % 3][(j + 1) % 3]);
#endif
}

/* The Jacobian of a cell; returns its determinant. */
static inline double jacobian(const int32_t* cell, const double* x, double J[D][D])
{
  FOR(i, D) FOR(j, D) J[i][j] = x[3 * (int64_t)cell[j + 1] + i] - x[3 * (int64_t)cell[0] + i];
  return determinant(J);
}

/* G = J^T R J / |det J| turns reference fluxes into energy. R, the inverse of the
 * permeability, has `width` entries: 1 or D * D. */
static inline void metric(double J[D][D], double det, const double* R, int64_t width,
                          double G[D][D])
{
  const double scale = 1 / fabs(det);
  double RJ[D][D] = {{0}};
  if (width == 1)
    FOR(i, D) FOR(j, D) RJ[i][j] = R[0] * J[i][j];
  else
    FOR(i, D) FOR(k, D) FOR(j, D) RJ[i][j] += R[D * i + k] * J[k][j];
  FOR(i, D) FOR(j, D)
  {
    double sum = 0;
    FOR(k, D) sum += J[k][i] * RJ[k][j];
    G[i][j] = scale * sum;
  }
}

/* Gaussian elimination on n rows of `width` entries, whose first n columns are positive definite.
 * Only the upper triangle is used. The diagonal is left inverted. */
static inline void eliminate(int n, int width, double* restrict A)
{
  FOR(k, n)
  {
    const double* pivot = A + k * width;
    const double inverse = 1 / pivot[k];
    for (int i = k + 1; i < n; ++i)
    {
      const double factor = pivot[i] * inverse;
      for (int j = i & ~3; j < width; ++j) /* aligned for SIMD; spoils the lower triangle */
        A[i * width + j] -= factor * pivot[j];
    }
    A[k * width + k] = inverse;
  }
}

/* After `eliminate`, find the solution y for the right-hand side that stood in column n. */
static inline void back_substitute(int n, int width, const double* restrict A, double* restrict y)
{
  for (int i = n - 1; i >= 0; --i)
  {
    double sum = A[i * width + n];
    for (int j = i + 1; j < n; ++j)
      sum -= A[i * width + j] * y[j];
    y[i] = sum * A[i * width + i];
  }
}
