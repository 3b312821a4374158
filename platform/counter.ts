/** A number that only rises, and that lives outside the disk, so that a restored folder does not take it back. */
export interface MonotonicCounter {
  /** Undefined if it has never been advanced. */
  read(): Promise<number | undefined>
  /**
   * Returns the new value. The first may be any number, and each later one is one more. A call that fails may still
   * have advanced it. Each call wears a chip's flash, so make a few a day at most.
   */
  advance(): Promise<number>
}
