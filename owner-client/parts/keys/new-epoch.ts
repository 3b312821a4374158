import { DamagedError, present } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import { ciphertextHash } from '../../../crypto/threshold/formats.ts'
import { call } from '../../../network/rpc.ts'
import { codewordMethods } from '../../../protocol/keys/protocol.ts'
import type { ActionOf, Capsule, CodewordReceipt, Committee } from '../../../protocol/log/entry.ts'
import { addressOf } from '../../../protocol/log/protocol.ts'
import { isCodewordReceipt } from '../../../protocol/log/receipts.ts'
import { latestEpochNumber, type VaultState } from '../../../protocol/log/state.ts'
import { writeQuorum } from '../../../protocol/placement.ts'
import type { Failure } from '../../../protocol/quorum.ts'
import type { OpenVault } from '../../open-vault.ts'
import { type EarlierKeys, keyCheckOf, wrapKeys } from './keyring.ts'

/** Which ciphertexts go to the holder at a position: each to `fanout` holders in a row, from starts spread evenly. */
function receives(position: number, ciphertext: number, k: number, holders: number, fanout: number): boolean {
  return (position - Math.floor((ciphertext * holders) / k) + holders) % holders < fanout
}

async function spread(vault: OpenVault, state: VaultState, capsule: Capsule, ciphertexts: readonly Uint8Array[]) {
  const { session } = vault
  const { n, fanout } = state.settings
  const k = ciphertexts.length
  const needed = Math.max(k, writeQuorum(state.settings))
  const queue = await session.roster.candidates(capsule.id.join(), n, needed)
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
    if (receipt.peer !== peer || !isCodewordReceipt(receipt, vault.id, capsule))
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

async function earlierKeysOf(vault: OpenVault, latest: number, wanted: number): Promise<EarlierKeys> {
  const earlier: EarlierKeys = []
  for (let epoch = latest; epoch > 0 && earlier.length < wanted; epoch--) {
    const key = await vault.keyring.find(epoch)
    if (key) earlier.push({ epoch, key })
  }
  return earlier
}

/**
 * Makes the next epoch's capsule and has storage peers combine it. With a `committee`, the epoch opens under a new
 * threshold key, and carries every earlier key, since the old capsules die with the old shares. A rescue brings
 * those keys as `rescued`.
 */
export async function prepareEpoch(vault: OpenVault, state: VaultState, committee?: Committee, rescued?: EarlierKeys) {
  const { random } = vault.session
  const latest = latestEpochNumber(state)
  const earlier = rescued ?? (await earlierKeysOf(vault, latest, committee ? latest : 1))
  const { commitments } = committee ?? state.committee
  const { makeCapsule } = await import('../../../crypto/threshold/capsule.ts')
  const { id, key, ciphertexts } = makeCapsule(vault.id, present(commitments[0]), commitments.length, random)
  const capsule = { epoch: latest + 1, id, ciphertextHashes: ciphertexts.map(ciphertextHash) }
  const receipts = await spread(vault, state, capsule, ciphertexts)
  vault.keyring.add(key)
  const epoch = { capsule, keyCheck: keyCheckOf(key), earlierKeys: wrapKeys(key, earlier, random) }
  const action: ActionOf<'epoch'> = { type: 'epoch', epoch, receipts, committee }
  return { action, key }
}

/** The epoch that writes go to, opened here if the last one was closed. `fresh` opens a new one in any case. */
export function writableEpoch(vault: OpenVault, fresh = false): Promise<{ number: number; key: Uint8Array }> {
  return vault.turns.take('epoch', async () => {
    const stale = fresh ? latestEpochNumber(vault.state) : -1
    for (;;) {
      const { state } = vault
      const number = latestEpochNumber(state)
      const isUsable = state.epochOpen && number !== stale
      const key = isUsable ? await vault.keyring.find(number) : undefined
      // The owner may have ended a broken epoch since this ledger was last brought up to date.
      if (isUsable && !key) await vault.log.sync()
      // Looking for the key may have brought newer entries.
      if (latestEpochNumber(vault.state) !== number) continue
      if (key || (isUsable && vault.role !== 'owner')) return { number, key: key ?? (await vault.keyring.key(number)) }
      try {
        const { action } = await prepareEpoch(vault, state)
        await vault.log.append((now) => (latestEpochNumber(now) === number ? { actions: [action] } : undefined))
      } catch (error) {
        await vault.log.sync()
        if (latestEpochNumber(vault.state) === number) throw error
      }
    }
  })
}
