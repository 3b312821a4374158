import { constants, openSync, readSync, writeSync } from 'node:fs'
import { createInterface } from 'node:readline'
import { systemCodeOf } from '../../../crypto/errors.ts'

// Two TUN devices joined by a delay. Many kernels for virtual machines are built without netem.

const tunSetInterface = 0x400454ca
const tunWithoutHeaders = 0x1001
const maxPacketBytes = 65_536

async function openTun(name: string): Promise<number> {
  const { default: koffi } = await import('koffi')
  const ioctl = koffi.load('libc.so.6').func('int ioctl(int, unsigned long, void *)')
  const descriptor = openSync('/dev/net/tun', constants.O_RDWR | constants.O_NONBLOCK)
  const interfaceRequest = Buffer.alloc(40)
  interfaceRequest.write(name)
  interfaceRequest.writeUInt16LE(tunWithoutHeaders, 16)
  if (ioctl(descriptor, tunSetInterface, interfaceRequest) !== 0) throw new Error(`cannot make the device ${name}`)
  return descriptor
}

/** Each line on standard input sets the round trip, in milliseconds. */
export async function run(near = '', far = ''): Promise<void> {
  const [a, b] = [await openTun(near), await openTun(far)]
  const directions = [
    [a, b],
    [b, a],
  ].map(([from = 0, to = 0]) => ({ from, to, queue: [] as { dueMs: number; packet: Buffer }[] }))
  const buffer = Buffer.alloc(maxPacketBytes)
  let delayMs = 0
  createInterface({ input: process.stdin })
    .on('line', (line) => (delayMs = Number(line) / 2))
    .on('close', () => process.exit())
  /** A device that is empty, or down, is no failure. */
  const untilIdle = (step: () => boolean) => {
    try {
      while (step());
    } catch (error) {
      if (!['EAGAIN', 'EIO'].includes(systemCodeOf(error) ?? '')) throw error
    }
  }
  setInterval(() => {
    const nowMs = performance.now()
    for (const { from, to, queue } of directions) {
      untilIdle(
        () =>
          queue.push({ dueMs: nowMs + delayMs, packet: Buffer.from(buffer.subarray(0, readSync(from, buffer))) }) > 0,
      )
      untilIdle(
        () =>
          (queue[0]?.dueMs ?? Number.POSITIVE_INFINITY) <= nowMs && writeSync(to, queue.shift()?.packet ?? buffer) > 0,
      )
    }
  }, 1)
  console.log('ready')
}
