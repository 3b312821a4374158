/**
 * Searches for a selection with no wrong item, where only a whole selection can be tested. `pick` takes the earliest
 * usable selection from what it is offered. Each that the caller passes over holds a wrong item, so the search goes on
 * without each of its items in turn, breadth first, and splits the cases so that none comes twice (Lawler, 1972).
 * With e wrong items, a selection of s right ones is among the first C(s + e, e), if there is one at all.
 */
export function* selections<T>(
  items: readonly T[],
  pick: (offered: readonly T[]) => T[] | undefined,
  limit: number,
): Generator<T[]> {
  const cases: { offered: readonly T[]; without?: T; trusted: number }[] = [{ offered: items, trusted: 0 }]
  let given = 0
  for (const { offered: before, without, trusted } of cases) {
    const offered = before.filter((item) => item !== without)
    const picked = pick(offered)
    if (!picked) continue
    yield picked
    if (++given >= limit) return
    for (let i = picked.length - 1; i >= trusted; i--) cases.push({ offered, without: picked[i], trusted: i })
  }
}
