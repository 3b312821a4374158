import { kindOf } from '../../crypto/errors.ts'
import { hash } from '../../crypto/hash.ts'
import type { PeerId } from '../../crypto/ids.ts'
import { type FetchedCodeword, fetchCodewords } from '../keys/codewords.ts'
import type { Epoch } from '../log/state.ts'
import { codewordFlawReasons } from './roll-call.ts'
import type { Examination, Verdict } from './segment-audit.ts'
import type { Verifier } from './verifier.ts'

export function fetchAll({ place, log, signal }: Verifier, { capsule }: Epoch, holders: readonly PeerId[]) {
  return fetchCodewords(place, { state: log.state, capsuleId: capsule.id, holders, wanted: holders.length, signal })
}

/** The capsule's ciphertexts, checked against the logged hashes. They open nothing without t decryption shares. */
export async function recoverCapsule({ capsule }: Epoch, fetched: readonly FetchedCodeword[]) {
  const { recoverCiphertexts } = await import('../../crypto/threshold/codewords.ts')
  const codewords = fetched.map(({ codeword }) => codeword)
  return recoverCiphertexts(codewords, capsule.ciphertextHashes)
}

function verdictOn(error: unknown): Verdict {
  if (kindOf(error) === 'not-found') return { status: 'flawed', flaw: 'lost', reason: codewordFlawReasons.lost }
  if (kindOf(error) === 'damaged') return { status: 'flawed', flaw: 'damaged', reason: codewordFlawReasons.damaged }
  return { status: 'silent', error }
}

export async function examineCodewords(verifier: Verifier, epoch: Epoch, holders: PeerId[]): Promise<Examination> {
  const { records, signal } = verifier
  const { epoch: number, ciphertextHashes } = epoch.capsule
  const { fetched, failures } = await fetchAll(verifier, epoch, holders)
  signal.throwIfAborted()
  const verdicts = new Map(failures.map(({ peer, error }) => [peer, verdictOn(error)]))
  const digestOf = ({ signed }: FetchedCodeword) => hash('audited codeword', signed.body)
  const known = fetched.map((one) => records.isSoundCodeword(number, one.holder, digestOf(one)))
  const recovered = known.includes(false) ? await recoverCapsule(epoch, fetched) : undefined
  records.database.transaction(() => {
    for (const [i, one] of fetched.entries()) {
      if (recovered?.wrong.includes(i)) {
        verdicts.set(one.holder, { status: 'flawed', flaw: 'wrong', reason: 'its codeword does not fit the capsule' })
        continue
      }
      if (recovered) records.noteSoundCodeword(number, one.holder, digestOf(one))
      verdicts.set(one.holder, { status: recovered || known[i] ? 'sound' : 'unjudged' })
    }
  })
  const statuses = [...verdicts.values()].map(({ status }) => status)
  const allAnswered = holders.length === epoch.holders.length && !statuses.includes('silent')
  const sound = statuses.filter((status) => status === 'sound').length
  return { verdicts, unreadable: allAnswered && sound < ciphertextHashes.length }
}
