import { once } from 'node:events'
import { createReadStream } from 'node:fs'
import { createServer, request } from 'node:http'
import type { AddressInfo } from 'node:net'
import { text } from 'node:stream/consumers'
import { sha256Of } from '../../../crypto/hash.ts'
import { timed } from '../results.ts'

// The baseline for a slow link: a plain HTTP upload, to a server that keeps nothing.

export async function receive(): Promise<void> {
  const server = createServer({ requestTimeout: 0 }, async (incoming, response) =>
    response.end(await sha256Of(incoming)),
  )
  await once(server.listen(0, '127.0.0.1'), 'listening')
  console.log(`http://127.0.0.1:${(server.address() as AddressInfo).port}/`)
}

export async function send(url = '', path = '', sha256 = ''): Promise<void> {
  const seconds = await timed(async () => {
    const upload = request(url, { method: 'PUT', agent: false })
    createReadStream(path).pipe(upload)
    const [response] = await once(upload, 'response')
    if ((await text(response)) !== sha256) throw new Error('the upload arrived wrong')
  })
  console.log(seconds)
}
