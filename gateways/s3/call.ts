import type { Client, Vault } from '../../owner-client/index.ts'
import type { AccessKey } from './access-keys.ts'
import type { Buckets } from './buckets.ts'
import type { TransferMemory } from './memory.ts'
import { type Envelope, Payload } from './payload.ts'
import type { Resource } from './request.ts'
import type { Reply } from './response.ts'
import type { Uploads } from './uploads.ts'
import { maxXmlBytes } from './xml.ts'

/** What all requests to one gateway share. */
export interface Shared {
  client: Client
  buckets: Buckets
  uploads: Uploads
  memory: { up: TransferMemory; down: TransferMemory }
}

/** One request whose signature is good. */
export interface Call extends Shared, Resource, Envelope {
  access: AccessKey
  query: ReadonlyMap<string, string>
  /** The request's URL, without its query. */
  location: string
  signal: AbortSignal
  /** Keeps the client waiting through work that may take minutes. The reply must then be XML. */
  keepAlive(): void
}

export type Operation = (call: Call) => Promise<Reply>

export const vaultOf = ({ buckets, access, bucket }: Call): Promise<Vault> => buckets.current(access, bucket)

export const xmlPayload = (call: Call, { ignoreChecksum = false } = {}) =>
  new Payload(call, { maxBytes: maxXmlBytes, tooLarge: 'MaxMessageLengthExceeded', ignoreChecksum })

export const ownerOf = (user: string) => ({ ID: user, DisplayName: user })
