/**
 * The usual trust rule for each platform. Each pins the owner by an id that survives a rename and is never reused, and
 * the CI presets accept one branch only.
 */
export const TRUST_PRESETS = {
  github: (repositoryId: string, branch = "main"): Preset => ({
    issuer: "https://token.actions.githubusercontent.com",
    claims: { repository_id: numericId(repositoryId, "repository"), ref: `refs/heads/${branch}` },
  }),

  gitlab: (projectId: string, branch = "main"): Preset => ({
    issuer: "https://gitlab.com",
    claims: {
      project_id: numericId(projectId, "project"),
      ref: branch,
      ref_type: "branch",
      ref_protected: "true",
    },
  }),

  /** Each cluster has its own issuer. */
  kubernetes(serviceAccount: string): Preset {
    if (!/^[a-z0-9.-]+\/[a-z0-9.-]+$/.test(serviceAccount))
      throw new RangeError("The service account must look like namespace/name");
    return { subject: `system:serviceaccount:${serviceAccount.replace("/", ":")}` };
  },
};

export interface Preset {
  issuer?: string;
  subject?: string;
  claims?: Record<string, string>;
}

function numericId(text: string, what: string): string {
  if (/^\d+$/.test(text)) return text;
  throw new RangeError(`Give the ${what}'s numeric id. Its name could pass to someone else`);
}
