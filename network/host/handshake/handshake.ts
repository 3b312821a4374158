import * as z from 'zod'
import { maxEvidenceBytes } from '../../../crypto/attestation/evidence.ts'
import { DeniedError, InvalidError, present, StrewError, UnavailableError } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import { bytesOf, count, decodeRecord, encodeRecord } from '../../../crypto/record.ts'
import { signedSchema } from '../../../crypto/signature.ts'
import { maxPolicyBytes, type Policy } from '../../membership/policy.ts'
import type { PolicyStore } from '../policy/policy-store.ts'
import { maxReasonLength, printable, RefusedHereError } from '../reasons.ts'
import { waitAtMost } from '../waiting.ts'
import type { Attestation } from './attestation.ts'
import { mustQuote, type Papers, type Party, papersSchema } from './papers.ts'
import { nonceBytes, proofSchema } from './proofs.ts'
import type { Wire } from './wire.ts'

const smallMessageBytes = 48 * 1024
/** Closing at once could reset the connection and take the unread verdict with it. */
export const lingerMs = 1000

export const reasonSchema = z.string().max(maxReasonLength)
export const showingShape = { proof: proofSchema.optional(), failure: reasonSchema.optional() }

const messageSchema = z.discriminatedUnion('type', [
  z.object({
    type: z.literal('hello'),
    network: z.string().max(64),
    policyNumber: count,
    nonce: bytesOf(nonceBytes),
    papers: papersSchema,
  }),
  z.object({ type: z.literal('policy'), policy: signedSchema }),
  z.object({ type: z.literal('proof'), ...showingShape }),
  z.object({ type: z.literal('accept') }),
  /** `busy` says that nothing is wrong with the other side, which may try again. */
  z.object({ type: z.literal('refuse'), reason: reasonSchema, busy: z.boolean() }),
])

type Message = z.infer<typeof messageSchema>
type Hello = Extract<Message, { type: 'hello' }>

export function send(wire: Wire, message: Message): void {
  wire.write(encodeRecord(message))
}

/** A refusal may come in place of any message. */
export async function receive<Type extends Message['type']>(wire: Wire, type: Type, extraBytes = 0) {
  const message = decodeRecord(messageSchema, await wire.read(smallMessageBytes + extraBytes), 'the handshake')
  if (message.type === 'refuse') {
    const reason = printable(message.reason)
    throw message.busy ? new UnavailableError(reason) : new RefusedHereError(reason)
  }
  if (message.type === type) return message as Extract<Message, { type: Type }>
  throw new DeniedError(type === 'proof' ? 'it gave no quote' : `it sent "${message.type}" in place of "${type}"`)
}

/** Sends and reads the hellos. Then the side with the newer policy sends it, so that both judge by the same one. */
export async function greet(wire: Wire, policies: PolicyStore, nonce: Uint8Array, papers: Papers) {
  const { held, number, networkId } = policies
  send(wire, { type: 'hello', network: networkId, policyNumber: number, nonce, papers })
  const hello: Hello = await receive(wire, 'hello')
  if (hello.network !== networkId) throw new DeniedError('its papers are from another authority')
  if (hello.policyNumber <= number) {
    const { policy, signed } = present(held, 'a policy')
    if (hello.policyNumber < number) send(wire, { type: 'policy', policy: signed })
    return { hello, policy }
  }
  const policy = policies.open((await receive(wire, 'policy', maxPolicyBytes)).policy)
  if (policy.policy.number !== hello.policyNumber) throw new DeniedError('its policy is not the one that it named')
  policies.keep(policy)
  return { hello, policy: policy.policy }
}

export interface Proven {
  party: Party
  papers: Papers
  state: string | undefined
  /** The policy that the verdicts went by, and what this host showed. Either may have changed since. */
  policy: Policy
  shown: Papers
}

export interface Meeting {
  wire: Wire
  remote: PeerId
  dialled: boolean
  /** Throws UnavailableError when the host has no room for this party. */
  checkRoom(party: Party): void
}

/** The other side came only for the policy. */
export class StrangerError extends DeniedError {}

/** The host is full. Its verdict says so, rather than find fault. */
export class BusyError extends UnavailableError {}

async function exchangeProofs(own: Attestation, { wire, remote, dialled, checkRoom }: Meeting): Promise<Proven> {
  const [nonce, shown] = [own.nonce(), own.papers()]
  const { hello, policy } = await greet(wire, own.policies, nonce, shown)
  const { papers } = hello
  if (papers.kind === 'stranger' && !dialled) throw new StrangerError('it showed no papers')
  if (policy.number < own.minPolicyNumber) {
    throw new BusyError(`policy ${own.minPolicyNumber} has been issued, and neither side has it yet`)
  }
  if (dialled && papers.kind !== 'peer') throw new DeniedError("it showed no peer's certificate")
  const party = own.checkPapers(papers, remote, policy)
  checkRoom(party)
  if (party.certificate) wire.trust()

  if (mustQuote(shown.kind, policy)) send(wire, { type: 'proof', ...(await own.show(hello.nonce, remote, policy)) })
  const showing = party.certificate ? await receive(wire, 'proof', maxEvidenceBytes) : {}
  const state = own.checkShowing(party, showing, nonce, policy)

  send(wire, { type: 'accept' })
  await receive(wire, 'accept')
  return { party, papers, state, policy, shown }
}

/** The verdict that a failed check amounts to, or undefined for a failure that is no fault of the other side. */
export function refusalFor(error: unknown): DeniedError | undefined {
  if (error instanceof RefusedHereError) return undefined
  if (error instanceof StrangerError) return error
  const atFault = error instanceof DeniedError || error instanceof InvalidError
  return atFault ? new DeniedError(printable(error.message), { cause: error }) : undefined
}

/** Rejects once the other side has closed the connection, or has sent a refusal of its own. */
async function hangUp(wire: Wire): Promise<never> {
  for (;;) {
    const { type } = decodeRecord(messageSchema, await wire.read(smallMessageBytes + maxEvidenceBytes), 'the handshake')
    if (type === 'refuse') throw new DeniedError('both sides refused')
  }
}

/** The same steps run on both sides. Resolves only once each has accepted the other. */
export async function shakeHands(own: Attestation, meeting: Meeting): Promise<Proven> {
  try {
    return await exchangeProofs(own, meeting)
  } catch (error) {
    const verdict = error instanceof BusyError ? error : refusalFor(error)
    if (!(verdict instanceof StrewError)) throw error
    send(meeting.wire, { type: 'refuse', reason: verdict.message, busy: verdict instanceof BusyError })
    await waitAtMost(own.clock, lingerMs, hangUp(meeting.wire))
    throw verdict
  }
}
