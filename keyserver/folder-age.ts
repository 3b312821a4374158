import type { MonotonicCounter } from '../platform/counter.ts'
import type { Database } from '../platform/database.ts'

/**
 * Tells a folder that came back from a backup, by a counter in the TPM that the database keeps up with. The counter
 * wears, so it moves only at a start, at a stop and every few hours, and a backup from since then passes for current.
 */
export class FolderAge {
  readonly #database: Database
  readonly #counter: MonotonicCounter | undefined

  constructor(database: Database, counter: MonotonicCounter | undefined) {
    this.#database = database
    this.#counter = counter
  }

  async isOld(): Promise<boolean> {
    const value = await this.#counter?.read()
    const own = this.#database.get<{ counter: number }>('SELECT counter FROM folder_age')?.counter
    return value !== undefined && (own ?? -1) < value
  }

  /** Makes every copy of the folder that exists now an old one. */
  async advance(): Promise<void> {
    const counter = this.#counter
    if (!counter) return
    const note = (value: number) => this.#database.run('INSERT OR REPLACE INTO folder_age VALUES (1, ?)', value)
    const value = await counter.read()
    if (value === undefined) return void note(await counter.advance())
    // The database goes first, so that a power cut between the two never makes it look old.
    note(value + 1)
    await counter.advance()
  }
}
