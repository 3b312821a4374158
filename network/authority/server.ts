import type { Connection, Stream } from '@libp2p/interface'
import { maxEvidenceBytes } from '../../crypto/attestation/evidence.ts'
import { messageOf } from '../../crypto/errors.ts'
import { peerIdSchema } from '../../crypto/ids.ts'
import { within } from '../../platform/clock.ts'
import type { Journal } from '../surroundings.ts'
import type { Authority } from './authority.ts'
import { AuthorityDesk } from './desk.ts'
import { authorityProtocol, Conversation, conversationMs, createPlainHost } from './link.ts'
import { type Desk, proofSchema, type Request, requestSchema } from './messages.ts'

const maxRequestBytes = 32 * 2 ** 10

function decide(desk: Desk, request: Request, conversation: Conversation): Promise<unknown> {
  switch (request.ask) {
    case 'policy':
      return desk.policy()
    case 'time':
      return desk.time()
    case 'check in':
      return desk.checkIn(request.report, request.certificate)
    case 'redeem':
      return desk.redeem(request.redemption)
    case 'certify':
      return desk.certify(request.application, async (challenge) => {
        conversation.allow(maxEvidenceBytes + maxRequestBytes)
        await conversation.say(challenge)
        return conversation.hear(proofSchema, 'the proof')
      })
  }
}

export interface AuthorityServer {
  addresses: string[]
  stop(): Promise<void>
}

export async function serveAuthority(
  authority: Authority,
  listen: readonly string[],
  journal: Journal,
): Promise<AuthorityServer> {
  const { clock } = authority.options
  const stopping = new AbortController()

  async function converse(stream: Stream, connection: Connection, signal: AbortSignal): Promise<void> {
    const conversation = new Conversation(stream, maxRequestBytes, signal)
    const caller = connection.remotePeer.toString()
    try {
      const desk = new AuthorityDesk(authority, peerIdSchema.parse(caller))
      const request = await conversation.hear(requestSchema, 'the request')
      await conversation.say(await decide(desk, request, conversation))
      journal.info('granted', { ask: request.ask, caller })
    } catch (error) {
      journal.warn('refused', { caller, reason: messageOf(error) })
      await conversation.refuse(error)
    }
    await stream.close({ signal })
  }

  const host = await createPlainHost(authority.key, listen)
  await host.handle(
    authorityProtocol,
    (stream, connection) =>
      within(clock, conversationMs, stopping.signal, (signal) => converse(stream, connection, signal)),
    { maxInboundStreams: 2 },
  )
  // No caller needs a connection for long, and idle ones would use up those that are allowed.
  host.addEventListener('connection:open', ({ detail: connection }) => {
    const cancel = clock.after(2 * conversationMs, () => connection.abort(new Error('the connection is too old')))
    connection.addEventListener('close', cancel, { once: true })
  })
  await host.start()
  return {
    addresses: host.getMultiaddrs().map(String),
    async stop() {
      stopping.abort(new Error('the authority is stopping'))
      await host.stop()
    },
  }
}
