import { once } from 'node:events'
import { type IncomingMessage, request } from 'node:http'
import type { Readable } from 'node:stream'
import { text } from 'node:stream/consumers'
import { StrewError } from '../../crypto/errors.ts'
import { type Credentials, signRequest } from '../../gateways/s3/sigv4.ts'

export interface Upload {
  bytes: number
  data: Uint8Array | Readable
}

/** The least that speaks S3, so that the gateway and not its client is measured. With `upload` it is a PUT. */
export async function s3(url: URL, credentials: Credentials, upload?: Upload): Promise<IncomingMessage> {
  const method = upload ? 'PUT' : 'GET'
  const headers = signRequest(
    { method, url: url.href, headers: upload ? { 'content-length': String(upload.bytes) } : {} },
    credentials,
    Date.now(),
  )
  const outgoing = request(url, { method, headers })
  if (!upload || upload.data instanceof Uint8Array) outgoing.end(upload?.data)
  else upload.data.pipe(outgoing)
  const [response] = (await once(outgoing, 'response')) as [IncomingMessage]
  if (response.statusCode !== 200)
    throw new StrewError(`${method} ${url.pathname} got ${response.statusCode}: ${await text(response)}`)
  return response
}
