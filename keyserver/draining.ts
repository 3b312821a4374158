import type { Remainder } from '../network/drain.ts'
import type { Healing } from './healing/index.ts'
import type { Logs } from './logs.ts'
import type { Recovery } from './recovery/index.ts'
import type { ShareStore } from './share-store.ts'

interface Parts {
  logs: Logs
  shares: ShareStore
  healing: Healing
  recovery: Recovery
}

/** What a key server that is being drained is still needed for. It is finished with a vault once its share is erased. */
export function remainders({ logs, shares, healing, recovery }: Parts, nowMs: number): Remainder[] {
  const { ledger } = logs
  const left = [...new Set([...ledger.vaults(), ...ledger.rottenVaults()])].flatMap((vault): Remainder[] => {
    const state = ledger.state(vault)
    if (!state) return [{ vault }]
    const isSeated = logs.serves(state) && !state.removal?.purged
    const untilMs = shares.replacedUntilMs(vault)
    // A vault whose creation never got past its first entry has nothing in it.
    const isEmpty = state.escrow ? !recovery.isInUse(state) : state.epochs.length === 0
    if (isEmpty || (!isSeated && untilMs === undefined)) return []
    const causes = [
      isSeated &&
        !state.healing &&
        `It is of format 1. Its owner runs \`strew vault upgrade ${vault}\`, or \`strew vault reshare\` with --replace.`,
      isSeated && healing.troubleOf(vault),
      untilMs !== undefined &&
        untilMs > nowMs &&
        `A replaced share stays until ${new Date(untilMs).toISOString()}, in case a thief replaced it.`,
    ]
    const stuck = causes.find((cause) => typeof cause === 'string')
    return [state.escrow ? { escrows: 1, stuck } : { vault, shares: 1, stuck }]
  })
  const escrows = recovery.unhealedEscrows()
  const stuck =
    'They are of format 1. Their users run `strew recovery set` again, which `strew status` tells them once this peer is off.'
  return escrows > 0 ? [...left, { escrows, stuck }] : left
}
