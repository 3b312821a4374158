import type { Connection, Libp2p } from '@libp2p/interface'
import { multiaddr } from '@multiformats/multiaddr'
import { messageOf, UnavailableError } from '../../crypto/errors.ts'
import { peerIdOf } from '../../crypto/ids.ts'
import { count } from '../../crypto/record.ts'
import { type SigningKey, signedSchema } from '../../crypto/signature.ts'
import { type Clock, within } from '../../platform/clock.ts'
import { maxPolicyBytes } from '../membership/policy.ts'
import { authorityProtocol, Conversation, conversationMs, createPlainHost } from './link.ts'
import {
  type Contact,
  challengeSchema,
  type Desk,
  grantSchema,
  newsSchema,
  type Request,
  welcomeSchema,
} from './messages.ts'

const dialMs = 8000
const maxAnswerBytes = maxPolicyBytes + 2 ** 16
const answer = "the authority's answer"

export interface Visit {
  contact: Contact
  /** The key that the authority will know the caller by. */
  identity: SigningKey
  clock: Clock
  signal?: AbortSignal | undefined
}

/** The authority's signing key is its libp2p identity too, so Noise proves who answers. */
async function connect(host: Libp2p, { contact, clock, signal }: Visit): Promise<Connection> {
  const authority = peerIdOf(contact.authorityKey)
  try {
    return await within(clock, dialMs, signal, (dialling) => {
      const addresses = contact.authorityAddresses.map((address) => multiaddr(`${address}/p2p/${authority}`))
      return host.dial(addresses, { signal: dialling })
    })
  } catch (error) {
    signal?.throwIfAborted()
    const reasons = error instanceof AggregateError ? error.errors.map(messageOf).join('; ') : messageOf(error)
    throw new UnavailableError(
      `cannot reach the authority at ${contact.authorityAddresses.join(' or ')}: ${reasons}\n` +
        'Try again when `strew authority serve` is running there.',
    )
  }
}

function deskOn(connection: Connection, { clock, signal }: Visit): Desk {
  const ask = <T>(request: Request, listen: (conversation: Conversation) => Promise<T>) =>
    within(clock, conversationMs, signal, async (asking) => {
      const stream = await connection.newStream(authorityProtocol, { signal: asking }).catch((error: unknown) => {
        throw new UnavailableError(`the authority hung up: ${messageOf(error)}`)
      })
      try {
        const conversation = new Conversation(stream, maxAnswerBytes, asking)
        await conversation.say(request)
        return await listen(conversation)
      } finally {
        stream.abort(new Error('the conversation is over'))
      }
    })
  return {
    policy: () => ask({ ask: 'policy' }, (conversation) => conversation.hear(signedSchema, answer)),
    time: () => ask({ ask: 'time' }, (conversation) => conversation.hear(count, answer)),
    checkIn: (report, certificate) =>
      ask({ ask: 'check in', report, certificate }, (conversation) => conversation.hear(newsSchema, answer)),
    redeem: (redemption) =>
      ask({ ask: 'redeem', redemption }, (conversation) => conversation.hear(welcomeSchema, answer)),
    certify: (application, prove) =>
      ask({ ask: 'certify', application }, async (conversation) => {
        await conversation.say(await prove(await conversation.hear(challengeSchema, answer)))
        return conversation.hear(grantSchema, answer)
      }),
  }
}

/** Connects to the authority for as long as `business` takes. */
export async function visitAuthority<T>(visit: Visit, business: (desk: Desk) => Promise<T>): Promise<T> {
  const host = await createPlainHost(visit.identity)
  await host.start()
  try {
    return await business(deskOn(await connect(host, visit), visit))
  } finally {
    await host.stop()
  }
}
