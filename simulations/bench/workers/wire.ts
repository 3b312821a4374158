import { once } from 'node:events'
import { noise } from '@chainsafe/libp2p-noise'
import { yamux } from '@chainsafe/libp2p-yamux'
import { tcp } from '@libp2p/tcp'
import { multiaddr } from '@multiformats/multiaddr'
import { createLibp2p } from 'libp2p'
import { concat } from 'uint8arrays/concat'
import { toString as toText } from 'uint8arrays/to-string'
import { utf8 } from '../../../crypto/bytes.ts'
import { systemRandom } from '../../../crypto/random.ts'
import { timed } from '../results.ts'

// The baseline W: one Noise and yamux stream between two processes, with libp2p's default settings.

const protocol = '/bench/sink/1'
const bufferBytes = 2 ** 20

const startNode = (listen: string[]) =>
  createLibp2p({ addresses: { listen }, transports: [tcp()], connectionEncrypters: [noise()], streamMuxers: [yamux()] })

export async function receive(): Promise<void> {
  const node = await startNode(['/ip4/127.0.0.1/tcp/0'])
  await node.handle(protocol, async (stream) => {
    let bytes = 0
    for await (const buffer of stream) bytes += buffer.byteLength
    stream.send(utf8(String(bytes)))
    await stream.close()
  })
  console.log(String(node.getMultiaddrs()[0]))
}

export async function send(address = '', size = ''): Promise<void> {
  const node = await startNode([])
  const stream = await node.dialProtocol(multiaddr(address), protocol)
  const buffer = systemRandom(bufferBytes)
  const seconds = await timed(async () => {
    for (let left = Number(size); left > 0; left -= bufferBytes) {
      if (!stream.send(buffer.subarray(0, left))) await once(stream, 'drain')
    }
    await stream.close()
    const answer = toText(concat(await Array.fromAsync(stream, (part) => part.subarray())))
    if (answer !== size) throw new Error(`${answer} of ${size} bytes arrived`)
  })
  console.log(seconds)
  await node.stop()
}
