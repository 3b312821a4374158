import { messageOf } from '../crypto/errors.ts'
import { type Client, type Vault, type VaultId, vaultsToReport } from '../owner-client/index.ts'
import { type Clock, sleep, within } from '../platform/clock.ts'

const [minPauseMs, maxPauseMs] = [2000, 5 * 60_000]
const lookWithinMs = 5 * 60_000
/** An outage that is shorter is more likely this machine's own, or a restart. */
const maxOutageMs = 15 * 60_000
/** Repair only starts when the grace ends, so it gets this many times the grace. */
const gracesToMend = 1.25

const kinds = ['fork', 'unreadable', 'degraded', 'certificates'] as const
/** A kind that is left out cannot be judged just now. */
type Findings = { [Kind in (typeof kinds)[number]]?: string | undefined }

/** As a daemon's journal has it. */
type Raise = (key: string, text: string | undefined, afterMs?: number) => void

async function examine(vault: Vault, signal: AbortSignal): Promise<Findings> {
  const { name, checks, log, certificates, warnings } = await vault.status({ signal })
  const { certificates: _, ...parts } = checks
  const advice = warnings.filter((warning) => warning !== certificates.warning).join(' | ')
  const whenAny = (health: string) =>
    Object.values(parts).some((part) => part === health) ? `the vault "${name}" is ${health}. ${advice}` : undefined
  if (log.forked) return { fork: `the vault "${name}" takes no writes. ${advice}` }
  const unreadable = whenAny('unreadable')
  if (unreadable) return { unreadable }
  return {
    ...{ fork: undefined, unreadable, degraded: whenAny('degraded') },
    certificates: certificates.warning ? `in the vault "${name}", ${certificates.warning}` : undefined,
  }
}

/** Raises a problem for each of a user's vaults that the network does not mend by itself. */
export class VaultWatch {
  readonly #client: Client
  readonly #clock: Clock
  readonly #raise: Raise
  #watched = new Set<VaultId>()

  constructor(client: Client, clock: Clock, raise: Raise) {
    this.#client = client
    this.#clock = clock
    this.#raise = raise
  }

  /** Looks again and again, until the signal aborts. */
  async run(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      await this.look(signal)
      const pauseMs = Math.max(minPauseMs, Math.min(maxPauseMs, this.#client.repairGraceMs / 4))
      await sleep(this.#clock, pauseMs, signal).catch(() => {})
    }
  }

  /** Never rejects. */
  async look(signal: AbortSignal): Promise<void> {
    const graceMs = this.#client.repairGraceMs
    const outageMs = Math.min(maxOutageMs, graceMs)
    const afterMs = { fork: 0, certificates: 0, unreadable: outageMs, degraded: gracesToMend * graceMs }
    const tell = (id: VaultId, findings: Findings) => {
      for (const kind of kinds) if (kind in findings) this.#raise(`${kind}/${id}`, findings[kind], afterMs[kind])
    }
    let vaults: Vault[]
    try {
      vaults = await within(this.#clock, lookWithinMs, signal, () => vaultsToReport(this.#client))
    } catch (error) {
      if (!signal.aborted) this.#raise('vaults', `your vaults cannot be listed: ${messageOf(error)}`, outageMs)
      return
    }
    this.#raise('vaults', undefined)
    const listed = new Set(vaults.map(({ id }) => id))
    for (const id of this.#watched.difference(listed)) for (const kind of kinds) this.#raise(`${kind}/${id}`, undefined)
    this.#watched = listed
    for (const vault of vaults) {
      const findings = await within(this.#clock, lookWithinMs, signal, (limited) => examine(vault, limited)).catch(
        (error: unknown) => ({ unreadable: `the vault "${vault.info.name}" cannot be checked: ${messageOf(error)}` }),
      )
      if (signal.aborted) return
      tell(vault.id, findings)
    }
  }
}
