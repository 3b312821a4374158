import assert from 'node:assert/strict'
import { chromium } from 'playwright-core'
import { provideChromium } from '../../support/debian.ts'
import { eventually } from '../../support/devnet.ts'

/** A Chromium that resolves no name but loopback's, and makes no request of its own. */
export async function launchChromium() {
  return chromium.launch({
    ...(await provideChromium()),
    args: [
      '--disable-background-networking',
      '--disable-component-update',
      '--disable-sync',
      '--disable-quic',
      '--disable-gpu',
      '--no-first-run',
      '--no-proxy-server',
      '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
    ],
  })
}

/** Runs `strew gateway` for a user of a test network, and reads the console's address from what it prints. */
export async function startConsole(user, port = 0) {
  const { child, done, stderr } = user.start(['gateway', '--listen', `127.0.0.1:${port}`])
  let printed = ''
  child.stdout.on('data', (chunk) => {
    printed += chunk
  })
  const stop = () => {
    child.kill()
    return done
  }
  try {
    return {
      url: new URL(await eventually(() => /Web console: (\S+)\n/.exec(printed)?.[1] ?? assert.fail(stderr()))),
      stop,
    }
  } catch (error) {
    await stop()
    throw error
  }
}

/** Drags files and folders from the disk onto the page, through the browser's own handling of a drop. */
export async function dragIn(page, files, whileOver = async () => {}) {
  const session = await page.context().newCDPSession(page)
  const { width, height } = page.viewportSize()
  const drag = { x: width / 2, y: height / 2, data: { items: [], files, dragOperationsMask: 1 } }
  for (const type of ['dragEnter', 'dragOver']) await session.send('Input.dispatchDragEvent', { type, ...drag })
  await whileOver()
  await session.send('Input.dispatchDragEvent', { type: 'drop', ...drag })
  await session.detach()
}
