import { DamagedError } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import type { Signed, SigningKey } from '../../crypto/signature.ts'
import type { Codeword } from '../../crypto/threshold/formats.ts'
import { call, type Line } from '../../network/rpc.ts'
import { addressOf } from '../log/protocol.ts'
import type { VaultState } from '../log/state.ts'
import type { Failure } from '../quorum.ts'
import { proveRootKey } from '../recovery/protocol.ts'
import { codewordMethods, openCodeword } from './protocol.ts'

/** A holder that has not answered by then gets a stand-in, and may still answer first. */
const patienceMs = 700
const fetchTimeoutMs = 4000

export interface FetchedCodeword {
  holder: PeerId
  codeword: Codeword
  signed: Signed
}

export interface CodewordRequest {
  state: VaultState
  capsuleId: Uint8Array
  /** In the order in which to ask them. */
  holders: readonly PeerId[]
  wanted: number
  /** The owner's, for a capsule whose threshold key was replaced. */
  rootKey?: SigningKey | undefined
  signal?: AbortSignal | undefined
}

/** Fetches signed codewords until `wanted` holders have answered, or all have been tried. */
export function fetchCodewords(line: Line, { state, capsuleId, holders, wanted, rootKey, signal }: CodewordRequest) {
  const { promise, resolve } = Promise.withResolvers<{ fetched: FetchedCodeword[]; failures: Failure[] }>()
  const fetched: FetchedCodeword[] = []
  const failures: Failure[] = []
  const waiting = [...holders]
  const isDone = () => fetched.length >= wanted || fetched.length + failures.length === holders.length

  async function askNext(): Promise<void> {
    const peer = isDone() ? undefined : waiting.shift()
    if (!peer) return
    let replaced = false
    const replace = () => {
      if (!replaced) void askNext()
      replaced = true
    }
    const cancel = line.clock.after(patienceMs, replace)
    try {
      const request = {
        ...addressOf(state),
        capsuleId,
        proof: rootKey && proveRootKey(rootKey, peer, line.transport.self),
      }
      const { codeword: signed } = await call(line, peer, codewordMethods.fetch, request, {
        signal,
        timeoutMs: fetchTimeoutMs,
      })
      const { holder, codeword } = openCodeword(signed, state.id, capsuleId)
      if (holder !== peer) throw new DamagedError("it gave another peer's codeword")
      fetched.push({ holder, codeword, signed })
    } catch (error) {
      failures.push({ peer, error })
      replace()
    }
    cancel()
    if (isDone()) resolve({ fetched: [...fetched], failures: [...failures] })
  }

  if (isDone()) resolve({ fetched, failures })
  for (let started = 0; started < wanted; started++) void askNext()
  return promise
}
