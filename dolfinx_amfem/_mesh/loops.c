/* Loops over the cells and vertices of a mesh. */

void measure_cells(int64_t count, const int32_t* cells, const double* x, double* determinants,
                   double* diameters)
{
  EACH(c, count)
  {
    const int32_t* cell = cells + CORNERS * c;
    double J[D][D], longest = 0;
    determinants[c] = jacobian(cell, x, J);
    FOR(a, CORNERS) FOR(b, a)
    {
      double squared = 0;
      FOR(i, D)
      {
        const double step = x[3 * (int64_t)cell[a] + i] - x[3 * (int64_t)cell[b] + i];
        squared += step * step;
      }
      longest = squared > longest ? squared : longest;
    }
    diameters[c] = sqrt(longest);
  }
}

/* List the vertices in the order in which the cells first use them; returns their number. */
int64_t list_vertices(int64_t count, const int32_t* cells, uint8_t* seen, int32_t* vertices)
{
  int64_t found = 0;
  EACH(i, CORNERS * count)
  if (!seen[cells[i]])
  {
    seen[cells[i]] = 1;
    vertices[found++] = cells[i];
  }
  return found;
}

/* Sort the corners of each cell by `key`, and rename them. `order` tells where each came from. */
void sort_corners(int64_t count, const int32_t* cells, const int64_t* key, const int32_t* name,
                  int32_t* sorted, int8_t* order)
{
  EACH(c, count)
  {
    const int32_t* cell = cells + CORNERS * c;
    FOR(a, CORNERS)
    {
      int place = 0;
      FOR(b, CORNERS) place += key[cell[b]] < key[cell[a]];
      sorted[CORNERS * c + place] = name[cell[a]];
      order[CORNERS * c + place] = a;
    }
  }
}

/* Append the midpoints of `edges` to the `first` vertices: their coordinates, and their rows of
 * an interpolation matrix with CORNERS slots a row (column -1: free). An edge may end in an
 * earlier midpoint. */
void append_midpoints(int64_t first, int64_t count, const int32_t* edges, double* x,
                      int64_t* columns, double* weights)
{
  EACH(e, count)
  {
    const int64_t m = first + e, ends[2] = {edges[2 * e], edges[2 * e + 1]};
    FOR(i, 3) x[3 * m + i] = 0.5 * (x[3 * ends[0] + i] + x[3 * ends[1] + i]);
    int64_t* column = columns + CORNERS * m;
    FOR(s, CORNERS) column[s] = -1, weights[CORNERS * m + s] = 0;
    FOR(side, 2) FOR(a, CORNERS)
    {
      const int64_t from = CORNERS * ends[side] + a;
      if (columns[from] < 0)
        continue;
      int s = 0; /* both ends lie in one coarse cell, so the slots suffice */
      while (s < D && column[s] >= 0 && column[s] != columns[from])
        ++s;
      column[s] = columns[from];
      weights[CORNERS * m + s] += 0.5 * weights[from];
    }
  }
}

/* Evaluate polynomials of coarse cells at the same barycentric points of finer cells. Coarse cell
 * `source[c]` has `corners`, and `terms` rows of `width` coefficients for the products of its
 * barycentric coordinates that `factors` lists, `degree` to a term. */
void evaluate_polynomials(int64_t count, const int32_t* cells, const double* x,
                          const int64_t* source, const double* corners, const double* coefficients,
                          int64_t terms, int64_t degree, const int64_t* factors, int64_t width,
                          int64_t num_points, const double* points, double* values)
{
  static const int32_t in_order[] = {0, 1, 2, 3};
  EACH(c, count)
  {
    const double* coarse = corners + 3 * CORNERS * source[c];
    double J[D][D], K[D][D], X[CORNERS][D] = {{0}};
    jacobian(in_order, coarse, J);
    invert(J, K);
    FOR(a, CORNERS) FOR(i, D) FOR(j, D)
      X[a][i] += K[i][j] * (x[3 * (int64_t)cells[CORNERS * c + a] + j] - coarse[j]);
    FOR(q, num_points)
    {
      double lambda[CORNERS] = {1};
      FOR(i, D)
      {
        FOR(a, CORNERS) lambda[i + 1] += points[CORNERS * q + a] * X[a][i];
        lambda[0] -= lambda[i + 1];
      }
      double* value = values + (c * num_points + q) * width;
      FOR(t, terms)
      {
        double product = 1;
        FOR(k, degree) product *= lambda[factors[t * degree + k]];
        FOR(w, width) value[w] += product * coefficients[(source[c] * terms + t) * width + w];
      }
    }
  }
}
