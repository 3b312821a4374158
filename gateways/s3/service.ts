import type { IncomingMessage, ServerResponse } from 'node:http'
import { toHex } from '../../crypto/bytes.ts'
import { messageOf } from '../../crypto/errors.ts'
import type { Client } from '../../owner-client/index.ts'
import type { Place } from '../place.ts'
import { AccessKeys } from './access-keys.ts'
import { authenticate } from './authenticate.ts'
import { Buckets } from './buckets.ts'
import type { Shared } from './call.ts'
import { asS3Error, S3Error } from './errors.ts'
import { bodyOf, dropRest } from './incoming-body.ts'
import { keepLeases } from './leases.ts'
import { downloadBytes, TransferMemory, uploadBytes } from './memory.ts'
import { parseHead, type RequestHead, resourceOf } from './request.ts'
import { type Reply, Responder } from './response.ts'
import { operationFor } from './routes.ts'
import { Uploads } from './uploads.ts'

/** The request's headers, with the `x-amz-` ones that a presigner has moved into the query. */
function allHeaders({ headers, query }: RequestHead): Map<string, string> {
  const moved = new Map(
    query
      .map(([name, value]) => [name.toLowerCase(), Buffer.from(value).toString('latin1')] as const)
      .filter(([name]) => /^x-amz-(?!(algorithm|credential|expires|signature|signedheaders)$)/.test(name)),
  )
  // The JavaScript SDK presigns the CRC32 of the empty body that it has at that time, for whatever is sent later.
  if (moved.delete('x-amz-sdk-checksum-algorithm') && moved.get('x-amz-checksum-crc32') === 'AAAAAA==') {
    moved.delete('x-amz-checksum-crc32')
  }
  return new Map([...moved, ...headers])
}

/** The S3 protocol over one client. */
export class S3Service implements Disposable {
  readonly #shared: Shared
  readonly #place: Place
  readonly #domains: readonly string[]
  readonly #keys: AccessKeys
  readonly #stopped = new AbortController()

  constructor(client: Client, place: Place, domains: readonly string[]) {
    this.#place = place
    const memory = {
      up: new TransferMemory(place.clock, uploadBytes),
      down: new TransferMemory(place.clock, downloadBytes),
    }
    this.#shared = { client, buckets: new Buckets(client), uploads: new Uploads(place), memory }
    this.#domains = domains
    this.#keys = new AccessKeys(place)
    void keepLeases(client, place, this.#shared.uploads, this.#stopped.signal)
  }

  async serve(request: IncomingMessage, response: ServerResponse, awaitsContinue: boolean): Promise<void> {
    const { clock, random, warn } = this.#place
    const requestId = toHex(random(8)).toUpperCase()
    const responder = new Responder(response, clock, requestId)
    try {
      const body = bodyOf(request, clock, () => awaitsContinue && response.writeContinue())
      await responder.send(await this.#answer(request, body, responder))
    } catch (cause) {
      const error = asS3Error(cause)
      if (error !== cause && error.status >= 500 && !responder.signal.aborted) {
        warn({ message: `the S3 request ${requestId} failed: ${messageOf(cause)}` })
      }
      responder.fail(error)
    }
    dropRest(request, clock)
  }

  async #answer(request: IncomingMessage, body: AsyncIterable<Uint8Array>, responder: Responder): Promise<Reply> {
    const head = parseHead(request.method ?? '', request.url ?? '', request.rawHeaders)
    const nowMs = this.#place.clock.now()
    const { access, ...proof } = await authenticate(head, (id) => this.#keys.find(id), nowMs)
    const [resource, query, headers] = [resourceOf(head, this.#domains), new Map(head.query), allHeaders(head)]
    if (query.size < head.query.length) throw new S3Error('InvalidArgument', 'The query repeats a parameter.')
    const operation = operationFor(head.method, resource, query, headers)
    if (access.readOnly && head.method !== 'GET' && head.method !== 'HEAD') {
      throw new S3Error('AccessDenied', 'This access key is read-only.')
    }
    return operation({
      ...this.#shared,
      ...resource,
      ...{ access, proof, query, headers, body },
      location: `${'encrypted' in request.socket ? 'https' : 'http'}://${headers.get('host')}${head.path}`,
      signal: responder.signal,
      keepAlive: () => responder.keepAlive(),
    })
  }

  [Symbol.dispose](): void {
    this.#stopped.abort()
    this.#shared.uploads[Symbol.dispose]()
  }
}
