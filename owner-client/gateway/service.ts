import type { IncomingMessage, ServerResponse } from 'node:http'
import { toHex } from '../../crypto/bytes.ts'
import type { Client } from '../client.ts'
import { AccessKeys } from './access-keys.ts'
import { authenticate } from './authenticate.ts'
import { asS3Error, notImplemented } from './errors.ts'
import { parseHead, resourceOf } from './request.ts'
import { Responder } from './response.ts'

/** The S3 protocol over one client. */
export class S3Service implements AsyncDisposable {
  readonly #client: Client
  readonly #domains: readonly string[]
  readonly #keys: AccessKeys

  constructor(client: Client, domains: readonly string[]) {
    this.#client = client
    this.#domains = domains
    this.#keys = new AccessKeys(client.session)
  }

  async serve(request: IncomingMessage, response: ServerResponse, _awaitsContinue: boolean): Promise<void> {
    const { clock, random } = this.#client.session
    const responder = new Responder(response, clock, toHex(random(8)).toUpperCase())
    try {
      const head = parseHead(request.method ?? '', request.url ?? '', request.rawHeaders)
      await authenticate(head, (id) => this.#keys.find(id), clock.now())
      throw notImplemented(`${head.method} on "${resourceOf(head, this.#domains).bucket}"`)
    } catch (error) {
      responder.fail(asS3Error(error))
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {}
}
