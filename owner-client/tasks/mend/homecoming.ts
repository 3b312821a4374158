import { DamagedError, messageOf, present } from '../../../crypto/errors.ts'
import type { SegmentId } from '../../../crypto/ids.ts'
import { Turns } from '../../../platform/turns.ts'
import { safetyDelayMs } from '../../../protocol/limits.ts'
import { roleOfUser, type VaultState } from '../../../protocol/log/state.ts'
import { setAsideFiles } from '../../files/index-ledger.ts'
import type { OpenVault } from '../../open-vault.ts'
import { openLostBranch } from './lost-branch.ts'
import { addTo, type Merged, mergeFiles } from './merge-files.ts'
import { damagedBranch, ownBranches } from './own-branches.ts'

type Parts = Pick<
  OpenVault,
  'id' | 'session' | 'log' | 'catalog' | 'naming' | 'warn' | 'rights' | 'keyring' | 'committer' | 'startUpload'
>

const retryAfterMs = 10 * 60_000

/** Whether a branch has taken away a right that the vault still gives. */
function hasLesserRights(branch: VaultState, { members, bars }: VaultState): boolean {
  const isLesser = ({ user, role }: VaultState['members'][number]) =>
    ![role, 'writer'].includes(roleOfUser(branch, user) ?? '')
  const isNewBar = ({ user, generation }: VaultState['bars'][number]) =>
    !bars.some((bar) => bar.user === user && bar.generation >= generation)
  return members.some(isLesser) || branch.bars.some(isNewBar)
}

/** A device that was away during a mend may know writes that no other host does. It brings them in by itself. */
export class Homecoming {
  readonly #vault: Parts
  readonly #turns = new Turns<'merge'>()
  #notBeforeMs = Number.NEGATIVE_INFINITY
  #running: Promise<void> | undefined

  constructor(vault: Parts) {
    this.#vault = vault
  }

  /** Runs work on this device's lost branches, while nothing else in this process does. */
  alone<T>(work: () => Promise<T>): Promise<T> {
    return this.#turns.take('merge', work)
  }

  /** Starts the work in the background, if there is any. */
  consider(): void {
    const { id, session, naming, warn } = this.#vault
    if (
      this.#running ||
      session.clock.elapsed() < this.#notBeforeMs ||
      setAsideFiles(session.database, id).length === 0
    )
      return
    const tell = ({ kept, lost }: Merged) => {
      const paths = [...new Set(kept.map(({ path }) => JSON.stringify(path)))]
      const named = paths.slice(0, 3).join(', ') + (paths.length > 3 ? ` and ${paths.length - 3} more` : '')
      if (paths.length > 0)
        warn(`"${naming.name}" was mended while this device was away. What only it knew is now stored again: ${named}`)
      if (lost.length > 0) throw new DamagedError(present(lost[0]).reason)
    }
    this.#running = this.alone(() => this.run().then(tell))
      .catch((error: unknown) => {
        this.#notBeforeMs = session.clock.elapsed() + retryAfterMs
        warn(
          `this device knows changes that a mend left out: ${messageOf(error).split('\n')[0]}\nRun here: strew vault mend ${naming.argument}`,
        )
      })
      .finally(() => {
        this.#running = undefined
      })
  }

  async settle(): Promise<void> {
    await this.#running
  }

  /** Merges the files. Members and keys need the owner's recovery code, so a branch that differs in those is kept. */
  async run(signal?: AbortSignal): Promise<Merged> {
    const vault = this.#vault
    const { id, session, log, rights } = vault
    const all: Merged = { kept: [], deleted: [], lost: [] }
    for await (using own of ownBranches(session, id)) {
      if (own.isDamaged) {
        all.lost.push(damagedBranch)
        await own.discard()
        continue
      }
      const isReadable = (segment: SegmentId) => log.placement(segment) !== undefined
      const canWrite = rights.role === 'owner' || rights.role === 'writer'
      const merged = canWrite
        ? await mergeFiles(vault, await openLostBranch(vault, own.ledger, { signal }), isReadable, signal)
        : { ...all, lost: [] }
      if (rights.role === 'owner' && hasLesserRights(present(own.ledger.state(id)), log.state))
        merged.lost.push({ path: null, reason: 'members or devices had fewer rights on its branch of the log' })
      // By then the peers have freed what was left on the branch.
      const isTooLate =
        rights.role !== 'owner' && session.clock.now() > (log.ledger.ruling(id)?.madeMs ?? 0) + safetyDelayMs
      if (merged.lost.length === 0 || isTooLate) await own.discard()
      if (canWrite) addTo(all, merged)
    }
    return all
  }
}
