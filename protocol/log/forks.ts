import { equalBytes } from '../../crypto/bytes.ts'
import { DamagedError } from '../../crypto/errors.ts'
import type { PeerId, VaultId } from '../../crypto/ids.ts'
import { call, type Line, type ReplyOf } from '../../network/rpc.ts'
import { nameOf } from '../quorum.ts'
import { type Decided, isDecision } from './ballots.ts'
import { entryHash, entryRecord } from './entry.ts'
import type { Ledger } from './ledger.ts'
import { logMethods } from './protocol.ts'

/** The key servers hold a log that contradicts the one that this host has verified, or that ends too early. */
export class ForkError extends DamagedError {
  override name = 'ForkError'
  /** The last entry on which all agree, as far as this host can tell. */
  readonly sharedSeq: number

  constructor(vault: VaultId, trouble: string, sharedSeq: number) {
    super(`the vault's log ${trouble}.\nIts owner ends that with the recovery code: strew vault mend ${vault}`)
    this.sharedSeq = sharedSeq
  }
}

/** The last entry before `differing` that both logs have. `agrees` is undefined where it cannot be told. */
export async function lastShared(
  differing: number,
  agrees: (seq: number) => Promise<boolean | undefined>,
): Promise<number> {
  let [low, high] = [0, differing]
  // A fork is mostly recent, so the steps back start small.
  for (let step = 1; high - low > 1; step *= 2) {
    const seq = Math.max(high - step, Math.ceil((low + high) / 2))
    if ((await agrees(seq)) === false) high = seq
    else low = seq
  }
  return low
}

type Rival = ReplyOf<typeof logMethods.compare>

/** Finds the proof of a fork between a ledger and a key server. A server's word alone is none: a second decision is. */
export class ForkProver {
  readonly #line: Line
  readonly #ledger: Ledger
  readonly #vault: VaultId

  constructor(line: Line, ledger: Ledger, vault: VaultId) {
    this.#line = line
    this.#ledger = ledger
    this.#vault = vault
  }

  /** For a server whose entry `seq` is not ours. Throws ForkError with a proof, and otherwise blames the server. */
  async expose(server: PeerId, seq: number): Promise<never> {
    const vault = this.#vault
    const sharedSeq = await lastShared(seq, async (at) => {
      if (!this.#ledger.hashAt(vault, at)) return undefined
      const { hash } = await call(this.#line, server, logMethods.head, { vault, seq: at })
      return hash !== undefined && this.#ledger.has(vault, { seq: at, hash })
    })
    // The first entry that differs may be from before a change of key servers, whose votes then prove nothing here.
    for (const from of new Set([sharedSeq + 1, seq])) {
      const [other] = (await call(this.#line, server, logMethods.read, { vault, from, limit: 1 })).entries
      if (other) this.checkEntry(other, sharedSeq)
    }
    const isOverruled = sharedSeq < (this.#ledger.ruling(vault)?.seq ?? 0)
    throw new DamagedError(
      isOverruled
        ? 'it holds a branch of the log that the owner has set aside'
        : `its entry ${seq} is not the one that was decided`,
    )
  }

  checkEntry({ entry, decision }: Decided, sharedSeq?: number): void {
    const { seq, previous } = entryRecord.peek(entry.signed)
    // Votes name a slot and not a branch. After a ruling, a rival counts only if it grows from the branch that was chosen.
    const ruling = this.#ledger.ruling(this.#vault)
    if (ruling && !(seq > ruling.seq && this.#ledger.has(this.#vault, { seq: seq - 1, hash: previous }))) return
    if (decision) this.#checkRival({ seq, hash: entryHash(entry), decision }, sharedSeq)
  }

  /** A server that refuses this host may hold another branch, on which it is no member. */
  async compareWith(server: PeerId, signal?: AbortSignal): Promise<void> {
    const vault = this.#vault
    const head = this.#ledger.state(vault)?.head
    const decision = head && this.#ledger.entryAt(vault, head.seq)?.decision
    if (!decision || this.#ledger.ruling(vault)) return
    const request = { vault, seq: head.seq, hash: head.hash, decision }
    const rival = await call(this.#line, server, logMethods.compare, request, { signal }).catch(() => undefined)
    if (rival) this.#checkRival(rival, 0)
  }

  #checkRival({ seq, hash, decision }: Rival, sharedSeq = seq - 1): void {
    const vault = this.#vault
    const own = this.#ledger.hashAt(vault, seq)
    const servers = this.#ledger.state(vault)?.committee.servers ?? []
    if (!own || equalBytes(hash, own) || !isDecision(decision, servers, { vault, seq }, hash)) return
    const names = decision.votes.map((vote) => nameOf(this.#line.directory, vote.server)).join(', ')
    throw new ForkError(vault, `has forked: ${names} signed another entry ${seq} than the one seen here`, sharedSeq)
  }
}
