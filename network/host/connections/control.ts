import type { EventEmitter } from 'node:events'
import * as z from 'zod'
import { DeniedError, present } from '../../../crypto/errors.ts'
import { type PeerId, peerIdSchema } from '../../../crypto/ids.ts'
import { bytesOf, count, decodeRecord, encodeRecord } from '../../../crypto/record.ts'
import { signedSchema } from '../../../crypto/signature.ts'
import { sleep, within } from '../../../platform/clock.ts'
import { beforeAnyExpiry } from '../../membership/certificate.ts'
import { serveSessions } from '../calls/call-transport.ts'
import { maxListedPeers } from '../discovery/address-book.ts'
import { paperSchema } from '../discovery/announcement.ts'
import { lingerMs, reasonSchema, refusalFor, showingShape } from '../handshake/handshake.ts'
import { mustQuote, papersSchema } from '../handshake/papers.ts'
import { nonceBytes } from '../handshake/proofs.ts'
import type { HostEvents } from '../options.ts'
import { ConnectionLostError, dialFailure, printable, RefusedHereError } from '../reasons.ts'
import { ignore, SharedWork } from '../waiting.ts'
import type { Core } from './dialer.ts'
import { controlService, type Session } from './session.ts'

/** A round is spent whenever one side turns out to have a newer policy. */
const maxChallengeRounds = 8
const answerLimitMs = 10_000
const minChallengeLimitMs = 15_000
const maxChallengeLimitMs = 60_000

const requestSchema = z.discriminatedUnion('type', [
  z.object({
    type: z.literal('challenge'),
    nonce: bytesOf(nonceBytes),
    policyNumber: count,
    policy: signedSchema.optional(),
  }),
  z.object({ type: z.literal('refuse'), reason: reasonSchema }),
  z.object({ type: z.literal('announce'), announcement: paperSchema }),
  z.object({ type: z.literal('peers'), only: peerIdSchema.optional() }),
  z.object({ type: z.literal('close') }),
])

type Request = z.infer<typeof requestSchema>

const responseSchema = z.discriminatedUnion('type', [
  z.object({ type: z.literal('behind') }),
  z.object({ type: z.literal('ahead'), policy: signedSchema }),
  z.object({ type: z.literal('shown'), papers: papersSchema, ...showingShape }),
])

type Response = z.infer<typeof responseSchema>

const listSchema = z.array(paperSchema).max(maxListedPeers)

/** What hosts say to each other on a live connection: challenges, verdicts, policies and announcements. */
export class Control {
  /** Whether a connection is to stay open although it is idle. */
  needs: (session: Session) => boolean = () => false
  readonly #core: Core
  readonly #events: EventEmitter<HostEvents>
  readonly #challenges = new SharedWork<Session, void>()

  constructor(core: Core, events: EventEmitter<HostEvents>) {
    this.#core = core
    this.#events = events
  }

  async serve(): Promise<void> {
    await serveSessions(this.#core, controlService, async ({ head }, session) => {
      const answer = await this.#answer(decodeRecord(requestSchema, head, 'the request'), session)
      return { head: encodeRecord(answer), body: [] }
    })
  }

  async #answer(request: Request, session: Session): Promise<unknown> {
    const { book } = this.#core
    switch (request.type) {
      case 'challenge':
        return this.#respond(request, session)
      case 'refuse': {
        const error = new RefusedHereError(printable(request.reason))
        this.report(session.id, session.proven.party.certificate?.name, error)
        session.end(error)
        return true
      }
      case 'announce':
        if (session.isPeer) book.hear([request.announcement])
        return true
      case 'peers':
        if (this.#core.own.isPeer) this.#core.own.announcement()
        return request.only ? [book.get(request.only)?.signed ?? []].flat() : book.choose(maxListedPeers)
      case 'close':
        return this.#agreeToClose(session)
    }
  }

  #agreeToClose(session: Session): boolean {
    if (session.retired) return true
    if (session.working || this.needs(session)) return false
    const { own, stopped } = this.#core
    session.retired = true
    sleep(own.clock, lingerMs, stopped).then(() => session.end(new ConnectionLostError()), ignore)
    return true
  }

  async #respond(
    { nonce, policyNumber, policy: offered }: Extract<Request, { type: 'challenge' }>,
    session: Session,
  ): Promise<Response> {
    const { own } = this.#core
    if (offered) own.policies.adopt(offered)
    const { policy, signed } = present(own.policies.held)
    if (policyNumber > policy.number) return { type: 'behind' }
    if (policyNumber < policy.number) return { type: 'ahead', policy: signed }
    const papers = own.papers()
    const showing = mustQuote(papers.kind, policy) ? await own.show(nonce, session.id, policy) : {}
    return { type: 'shown', papers, ...showing }
  }

  async #ask<T>(session: Session, request: Request, schema: z.ZodType<T>, limitMs = answerLimitMs): Promise<T> {
    const { own, stopped } = this.#core
    const { head } = await within(own.clock, limitMs, stopped, (signal) =>
      session.call(controlService, { head: encodeRecord(request), body: [] }, signal),
    )
    return decodeRecord(schema, head, 'the answer')
  }

  /** Learns the peers that the other side knows, or only one. */
  async askForPeers(session: Session, only?: PeerId): Promise<void> {
    this.#core.book.hear(await this.#ask(session, { type: 'peers', only }, listSchema))
  }

  announce(session: Session): void {
    const announcement = this.#core.own.announcement().signed
    this.#ask(session, { type: 'announce', announcement }, z.boolean()).catch(ignore)
  }

  /** Closes an idle connection, but only with the other side's consent, so that no call is cut short. */
  async retire(session: Session): Promise<void> {
    session.retired = true
    const agreed = await this.#ask(session, { type: 'close' }, z.boolean()).catch(() => true)
    session.retired = agreed
    session.idleTicks = 0
    if (agreed) session.end(new ConnectionLostError())
  }

  /** Checks the other side again, and cuts it off if it fails. It never rejects: the outcome is in the session. */
  challenge(session: Session): Promise<void> {
    const { own, sessions } = this.#core
    const failed = (error: unknown) => {
      if (session.failure) return
      const refusal = refusalFor(error)
      if (refusal) return this.#cutOff(session, refusal)
      session.end(dialFailure(error))
      sessions.blame(session.id, dialFailure(error))
    }
    try {
      // A revocation takes effect at once, not after a round trip that the revoked side could drag out.
      // Expiry is judged from the answer, which may bring a renewed certificate.
      own.checkPapers(session.proven.papers, session.id, own.policy, beforeAnyExpiry)
    } catch (error) {
      return Promise.resolve(failed(error))
    }
    return this.#challenges.run(session, () => this.#examine(session).catch(failed))
  }

  async #examine(session: Session): Promise<void> {
    const { own, book } = this.#core
    const { party, papers, policy: agreed } = session.proven
    if (!party.certificate && agreed.number === own.policy.number) {
      own.checkPapers(papers, session.id, agreed)
      return
    }
    let behind = false
    for (let round = 0; round < maxChallengeRounds; round++) {
      const { policy, signed } = present(own.policies.held)
      const nonce = own.nonce()
      const limitMs = Math.min(maxChallengeLimitMs, Math.max(minChallengeLimitMs, policy.timings.attestEveryMs))
      const request: Request = {
        type: 'challenge',
        nonce,
        policyNumber: policy.number,
        policy: behind ? signed : undefined,
      }
      const response: Response = await this.#ask(session, request, responseSchema, limitMs)
      behind = response.type === 'behind'
      if (response.type === 'ahead') own.policies.adopt(response.policy)
      if (response.type !== 'shown' || policy.number !== own.policy.number) continue
      const now = own.checkPapers(response.papers, session.id, policy)
      if (now.tenant !== party.tenant) throw new DeniedError('its papers are not those that it connected with')
      const state = own.checkShowing(now, response, nonce, policy)
      const changed = state !== session.proven.state
      session.proven = { ...session.proven, party: now, papers: response.papers, state, policy }
      book.mark(session.id)
      if (changed) this.reportAccepted(session)
      return
    }
    throw new DeniedError('it does not settle on a policy')
  }

  async #cutOff(session: Session, refusal: DeniedError): Promise<void> {
    session.bar(refusal)
    this.report(session.id, session.proven.party.certificate?.name, refusal)
    await this.#ask(session, { type: 'refuse', reason: refusal.message }, z.boolean(), lingerMs).catch(ignore)
    session.end(refusal)
  }

  reportAccepted({ id, proven: { party, state } }: Session): void {
    this.#events.emit('accepted', { id, kind: party.caller.kind, name: party.certificate?.name, state })
  }

  /** Records a verdict against one side or the other. */
  report(id: PeerId, name: string | undefined, error: DeniedError): void {
    this.#core.sessions.blame(id, error)
    if (error instanceof RefusedHereError) this.#events.emit('refusedBy', { id, name, reason: error.reason })
    else this.#events.emit('refused', { id, name, reason: error.message })
  }
}
