import { DamagedError } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import { call, type Line } from '../../../network/rpc.ts'
import { codewordMethods } from '../../../protocol/keys/protocol.ts'
import type { Capsule, CodewordReceipt } from '../../../protocol/log/entry.ts'
import { addressOf } from '../../../protocol/log/protocol.ts'
import { isCodewordReceipt } from '../../../protocol/log/receipts.ts'
import type { VaultState } from '../../../protocol/log/state.ts'
import { writeQuorum } from '../../../protocol/placement.ts'
import type { Failure } from '../../../protocol/quorum.ts'
import type { Roster } from '../../device/roster.ts'

/** Which ciphertexts go to the holder at a position: each to `fanout` holders in a row, from starts spread evenly. */
function receives(position: number, ciphertext: number, k: number, holders: number, fanout: number): boolean {
  return (position - Math.floor((ciphertext * holders) / k) + holders) % holders < fanout
}

/** Has storage peers combine a capsule's ciphertexts into codewords, and returns their receipts. */
export async function spreadCapsule(
  session: Line & { roster: Roster },
  state: VaultState,
  capsule: Capsule,
  ciphertexts: readonly Uint8Array[],
) {
  const { n, fanout } = state.settings
  const k = ciphertexts.length
  const needed = Math.max(k, writeQuorum(state.settings))
  const queue = await session.roster.candidates(capsule.id.join(), n, needed, state.format)
  const holders = Math.min(n, queue.length)
  const receipts: CodewordReceipt[] = []
  const failures: Failure[] = []
  const covered = new Set<number>()

  const offer = async (peer: PeerId, position: number) => {
    const sent = ciphertexts.map((ciphertext, i) => (receives(position, i, k, holders, fanout) ? ciphertext : null))
    const request = { ...addressOf(state), capsule, ciphertexts: sent }
    const { receipt } = await session.roster.watch(peer, undefined, (signal) =>
      call(session, peer, codewordMethods.keep, request, { signal }),
    )
    if (receipt.peer !== peer || !isCodewordReceipt(receipt, state.id, capsule))
      throw new DamagedError('its receipt is not valid')
    receipts.push(receipt)
    covered.add(position)
  }
  const fill = async (position: number) => {
    for (let peer = queue.shift(); peer; peer = queue.shift()) {
      try {
        return await offer(peer, position)
      } catch (error) {
        failures.push({ peer, error })
      }
    }
  }
  const positions = Array.from({ length: holders }, (_, position) => position)
  const wanted = positions.filter((position) => ciphertexts.some((_, i) => receives(position, i, k, holders, fanout)))
  await Promise.all(wanted.map(fill))

  // The capsule opens if each ciphertext can be matched with a holder of its own.
  const free = new Set(covered)
  const matched = ciphertexts.every((_, i) => {
    const start = Math.floor((i * holders) / k)
    return Array.from({ length: Math.min(fanout, holders) }, (_, j) => (start + j) % holders).some((position) =>
      free.delete(position),
    )
  })
  if (!matched || receipts.length < Math.min(needed, wanted.length)) {
    throw await session.roster.shortfall(
      "storage peers needed took the vault's key",
      Math.min(needed, wanted.length),
      receipts.length,
      failures,
    )
  }
  return receipts
}
