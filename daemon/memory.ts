const trimEveryMs = 15_000

/** Undefined where the C library is not glibc. */
async function findTrim(): Promise<((keptBytes: number) => unknown) | undefined> {
  try {
    const { default: koffi } = await import('koffi')
    return koffi.load('libc.so.6').func('int malloc_trim(size_t pad)')
  } catch {
    return undefined
  }
}

/**
 * Hands free memory back to the system, until disposed of. glibc shrinks its heap only from the top, so after a few
 * large transfers a daemon would keep its peak for good.
 */
export async function returnFreeMemory(): Promise<Disposable> {
  const trim = await findTrim()
  const timer = trim && setInterval(() => trim(0), trimEveryMs).unref()
  return { [Symbol.dispose]: () => clearInterval(timer) }
}
