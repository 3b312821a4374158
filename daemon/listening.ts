import { once } from 'node:events'
import { createServer } from 'node:net'
import { messageOf, StrewError, systemCodeOf } from '../crypto/errors.ts'
import { endpointOf } from './config.ts'

const reasons: Record<string, string> = {
  EADDRINUSE: 'another program has the port',
  EADDRNOTAVAIL: 'this machine has no such address',
  EACCES: 'this user may not use the port',
}

/** Why nothing can listen at the address just now, or undefined if something can. */
export async function whyNotListen(address: string): Promise<string | undefined> {
  const server = createServer((socket) => socket.destroy())
  try {
    await once(server.listen(endpointOf(address)), 'listening')
    await once(server.close(), 'close')
    return undefined
  } catch (error) {
    return reasons[systemCodeOf(error) ?? ''] ?? messageOf(error)
  }
}

/** libp2p would report the same with a stack trace, and with advice about options that Strew does not have. */
export async function checkListening(addresses: readonly string[]): Promise<void> {
  for (const address of addresses) {
    const reason = await whyNotListen(address)
    if (reason) throw new StrewError(`cannot listen on ${address}: ${reason}. Change \`listen\` in the configuration.`)
  }
}
