/** Follows a list's pages, up to `limit` items. */
export async function allPages<
  Key extends string,
  Page extends Record<Key, unknown[]> & { nextPageToken: string },
>(
  key: Key,
  list: (page: { pageSize: number; pageToken: string }) => Promise<Page>,
  limit = Number.POSITIVE_INFINITY,
): Promise<Page[Key]> {
  const items: unknown[] = [];
  let pageToken = "";
  do {
    const page = await list({ pageSize: Math.min(1000, limit - items.length), pageToken });
    items.push(...page[key]);
    pageToken = page.nextPageToken;
  } while (pageToken && items.length < limit);
  return items as Page[Key];
}
