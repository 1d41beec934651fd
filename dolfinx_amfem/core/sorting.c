/* A stable counting sort; see sorting.py. `starts` is zero, with two entries more than `bound`. */
void sort_by_counting(int64_t count, const int32_t* keys, int64_t bound, int32_t* starts,
                      int32_t* order)
{
  EACH(i, count) ++starts[keys[i] + 2];
  EACH(k, bound) starts[k + 2] += starts[k + 1];
  EACH(i, count) order[starts[keys[i] + 1]++] = i;
}
