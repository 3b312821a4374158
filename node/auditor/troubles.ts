import { messageOf } from '../../crypto/errors.ts'
import type { VaultId } from '../../crypto/ids.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { ForkError } from '../../protocol/log/forks.ts'

/** A round or a repair that fails for less is left to the next try. */
const maxPatienceMs = 3_600_000

/** The problems with one vault for which its auditor needs a human. */
export class Troubles {
  readonly #place: PeerSurroundings
  readonly #vault: VaultId

  constructor(place: PeerSurroundings, vault: VaultId) {
    this.#place = place
    this.#vault = vault
  }

  #lasting(kind: string, text: string | undefined): void {
    const { journal, timings } = this.#place
    journal.problem(`${kind}/${this.#vault}`, text, Math.min(maxPatienceMs, timings().repairGraceMs))
  }

  roundFailed(error: unknown): void {
    const text = `the vault ${this.#vault} is neither audited nor repaired: ${messageOf(error)}`
    if (error instanceof ForkError) this.#place.journal.problem(`auditor-fork/${this.#vault}`, text)
    else this.#lasting('audit', text)
  }

  roundEnded(): void {
    for (const kind of ['auditor-fork', 'audit']) this.#lasting(kind, undefined)
  }

  /** With no `reason`, no repair is left undone. */
  unrepaired(reason: string | undefined): void {
    const next = 'Bring the missing storage peers back, add one, or make room on one.'
    this.#lasting('repair', reason && `the vault ${this.#vault} cannot be repaired: ${reason}. ${next}`)
  }
}
